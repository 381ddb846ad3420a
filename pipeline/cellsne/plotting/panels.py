"""From columns and the user's wishes to panels: which cells each shows, and in which colours."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cellsne.core.groups import Groups
from cellsne.errors import InputError
from cellsne.plotting.layout import color_range
from cellsne.plotting.palette import MISSING, RAMP, as_hex, colors_of
from cellsne.quality.labels import Column
from cellsne.readers.dataset import listed
from cellsne.settings.values import did_you_mean

if TYPE_CHECKING:
    from matplotlib.colors import Colormap

MOST_PANELS = 64


@dataclass(frozen=True)
class Panel:
    """`shown` masks the cells that are coloured; the others lie beneath them in grey."""

    title: str
    column: Column | None
    shown: np.ndarray | None = None
    swatches: Sequence[str] = ()
    limits: tuple[float, float] = (0, 1)
    # Panels of a split share one legend.
    has_key: bool = True
    # The first so many cells are a reference map, and have no place in the legend.
    beneath: int = 0


@dataclass(frozen=True, kw_only=True)
class Style:
    """How panels are drawn. The fields are the arguments of `pl.tsne`."""

    labels: bool = True
    legend: bool = True
    size: float | None = None
    cmap: "str | Colormap" = RAMP
    palette: Any = None
    vmin: Any = None
    vmax: Any = None
    groups: Sequence[str] = ()
    sort_order: bool = False
    na_color: str = MISSING
    font_size: float | None = None
    method: str = "t-SNE"
    # For a column's name, the colours that came with the data, by group.
    stored_colors: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.cmap, str) and self.cmap != RAMP and self.cmap not in _colormaps():
            raise InputError(
                f"There is no colour map called {self.cmap!r}.",
                did_you_mean(self.cmap, _colormaps()) or "Try viridis, magma or Reds.",
            )


def _colormaps() -> Any:
    """Loaded late, since a run's own picture may need no Matplotlib."""
    from matplotlib import colormaps

    return colormaps


def make_panels(
    columns: Sequence[tuple[str, Column | None]], style: Style, split: Column | None = None
) -> list[Panel]:
    """A panel for each column and each group of `split`. Those of a column share its scale."""
    known = [name for _, c in columns if isinstance(c, Groups) for name in c.names]
    for name in style.groups:
        if name not in known:
            raise InputError(
                f"No column that colours the map has a group called {name!r}.",
                did_you_mean(name, known) or f"The groups are: {listed(known, 30) or 'none'}.",
            )
    panels = []
    for number, (key, column) in enumerate(columns):
        scale: dict[str, Any] = {}
        if isinstance(column, Groups):
            scale["swatches"] = _swatches(key, column.names, style)
            if wanted := [at for at, name in enumerate(column.names) if name in style.groups]:
                codes = np.where(np.isin(column.codes, wanted), column.codes, -1)
                column = Groups(codes, column.names)
        elif column is not None:
            scale["limits"] = _limits(column, style, number, len(columns))
        if split is None:
            panels.append(Panel(key, column, **scale))
            continue
        parts = list(_parts(split))
        for name, shown in parts:
            title = f"{key} · {name} ({shown.sum():,})".removeprefix(" · ")
            panels.append(Panel(title, column, shown, has_key=shown is parts[-1][1], **scale))
    if len(panels) > MOST_PANELS:
        raise InputError(f"That makes {len(panels)} panels.", f"Ask for at most {MOST_PANELS}.")
    return panels


def _parts(split: Column) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(split, Groups) or len(split.names) > MOST_PANELS:
        raise InputError(
            f"A map is split by a column of up to {MOST_PANELS} groups, and this is not one.",
            "Give a column such as the sample or the condition.",
        )
    for code, name in [*enumerate(split.names), (-1, "no label")]:
        if (shown := split.codes == code).any():
            yield name, shown


def _swatches(key: str, names: list[str], style: Style) -> list[str]:
    palette, usual = style.palette, colors_of(names, style.stored_colors.get(key, {}))
    colors: Sequence[Any]
    if palette is None:
        colors = usual
    elif isinstance(palette, Mapping):
        given = {str(name): color for name, color in palette.items()}
        # A cluster is typed by its number, though it is shown with its markers.
        colors = [
            given.get(name, given.get(name.partition(":")[0], color))
            for name, color in zip(names, usual, strict=True)
        ]
    elif isinstance(palette, str) and palette in _colormaps():
        ramp = _colormaps()[palette]
        is_list = len(names) <= ramp.N <= 20
        colors = list(ramp(np.arange(len(names)) if is_list else np.linspace(0, 1, len(names))))
    else:
        colors = [palette] * len(names) if isinstance(palette, str) else list(palette)
    if len(colors) < len(names):
        raise InputError(
            f"The palette has {len(colors)} colours, and {key} has {len(names)} groups.",
            "Give a colour for each group.",
        )
    for color in colors:
        if as_hex(color) is None:
            raise InputError(
                f"{color!r} is neither a colour nor a palette.",
                "Give colours such as red or #0072b2, or a palette such as tab20.",
            )
    return [str(as_hex(color)) for color in colors[: len(names)]]


def _limits(values: np.ndarray, style: Style, number: int, count: int) -> tuple[float, float]:
    low, high = color_range(values)
    known = values[np.isfinite(values)]

    def limit(name: str, given: Any, otherwise: float) -> float:
        if np.ndim(given):
            if len(given) not in (1, count):
                raise InputError(
                    f"{name} has {len(given)} values for {count} colours.", "Give one, or one each."
                )
            given = given[number % len(given)]
        if given is None or not len(known):
            return otherwise
        try:
            if isinstance(given, str) and (percent := re.fullmatch(r"p([\d.]+)", given)):
                return float(np.percentile(known, float(percent[1])))
            return float(np.asarray_chkfinite(given(known) if callable(given) else given, float))
        except ValueError:
            raise InputError(
                f"{name} cannot be {given!r}.", "Give a number, or a percentile such as p99."
            ) from None

    low, high = limit("vmin", style.vmin, low), limit("vmax", style.vmax, high)
    if low > high and style.vmin is not None and style.vmax is not None:
        raise InputError(f"vmin is {low:g}, above vmax at {high:g}.", "Swap them.")
    if low < high:
        return low, high
    # The 99th percentile of a rare gene is 0, like its lowest value.
    return low, float(known.max()) if known.max() > low else low + 1
