"""A map as a figure for a paper. Nothing here imports pyplot, which is slow to load."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from cellsne.core.groups import Groups
from cellsne.errors import InputError
from cellsne.plotting.dots import Dots
from cellsne.plotting.fonts import fit_fonts, quiet_fonts, width_in_letters
from cellsne.plotting.layout import flatten
from cellsne.plotting.naming import place_names
from cellsne.plotting.palette import group_colors
from cellsne.plotting.panels import Panel, Style
from cellsne.plotting.shading import shaded

_INK = "#1c2430"
_FAINT = "#667085"
_BENEATH = "#e6e8ec"
_MOST_VECTOR_DOTS = 5_000
_MOST_SCATTERED_DOTS = 25_000
_MOST_NAMED = 24
_MOST_LISTED = 120
_MOST_PIXELS = 3e8
_AXIS_LABELS = {
    1: ("{} 1", "jitter"),
    2: ("{} 1", "{} 2"),
    3: ("3-D {}, widest axis", "second widest axis"),
}


def draw_panel(ax: Axes, positions: np.ndarray, panel: Panel, style: Style) -> None:
    """Draw the cells in shuffled order, so that no group hides another."""
    flat, column = flatten(positions), panel.column
    _frame(ax, flat, *(label.format(style.method) for label in _AXIS_LABELS[positions.shape[1]]))
    ax.set_title(panel.title, loc="left", fontsize=11, color=_INK, parse_math=False)
    order = np.random.default_rng(0).permutation(len(flat))
    shown = np.ones(len(flat), bool) if panel.shown is None else panel.shown
    if isinstance(column, np.ndarray):
        ramp = mpl.colormaps.get_cmap(style.cmap).with_extremes(bad=style.na_color)
        scale = ScalarMappable(Normalize(*panel.limits), ramp)
        colors, known = scale.to_rgba(column, bytes=True), np.isfinite(column)
        if style.sort_order:
            order = order[np.argsort(column[order], kind="stable")]
        if style.legend and panel.has_key:
            bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1.03, 0.3, 0.025, 0.4)))
            bar.ax.tick_params(labelsize=8, length=2, colors=_INK)
            bar.ax.spines[:].set_visible(False)
    else:
        groups = column or Groups(np.zeros(len(flat), np.int16), ["cells"])
        swatches = [*(panel.swatches or group_colors(1)), style.na_color]
        colors, known = _bytes(swatches)[groups.codes], groups.codes >= 0
        if column and style.labels:
            here = Groups(np.where(shown, groups.codes, -1), groups.names)
            _label_groups(ax, flat, here, style.font_size)
        if column and style.legend and panel.has_key:
            listed = Groups(groups.codes[panel.beneath :], groups.names)
            _list_groups(ax, listed, swatches, style)
    colors[~shown] = _bytes([_BENEATH])
    order = order[np.argsort((shown.astype(np.uint8) + (shown & known))[order], kind="stable")]

    size = style.size or _dot_size(flat, _side(ax))
    if panel.beneath:
        # A few new cells on a large map would be lost at the size of its dots.
        reference, order = order[order < panel.beneath], order[order >= panel.beneath]
        _draw_dots(ax, flat[reference], colors[reference], size)
        size = style.size or max(size, min(_dot_size(flat[order], _side(ax)), 4))
    # On a colour scale, lighter and darker would read as other values.
    if not isinstance(column, np.ndarray) and (own := shown & known).sum() > _MOST_SCATTERED_DOTS:
        colors[own] = shaded(flat[own], colors[own], size * np.ptp(ax.get_xlim()) / _side(ax))
    _draw_dots(ax, flat[order], colors[order], size)
    fit_fonts(ax)


def draw_panels(
    figure: Figure, positions: np.ndarray, panels: Sequence[Panel], style: Style, ncols: int | None
) -> list[Axes]:
    """Fill an empty figure, and make it as large as the panels and their legends need."""
    if ncols is not None and ncols < 1:
        raise InputError(f"ncols is {ncols}.", "Give 1 or more.")
    ncols = min(ncols or (2 if len(panels) == 4 else 4), len(panels))
    side, margin = 6.0 if len(panels) == 1 else 4.2, 0.4
    figure.set_size_inches(side, side)
    axes, beside = [], np.zeros(ncols)
    for number, panel in enumerate(panels):
        axes.append(ax := figure.add_axes((0, 0, 1, 1)))
        draw_panel(ax, positions, panel, style)
        key = ax.get_legend()
        inches = key.get_window_extent().width / figure.dpi if key else 0.6 * len(ax.child_axes)
        beside[number % ncols] = max(beside[number % ncols], inches)
    lefts = margin + np.r_[0, np.cumsum(side + margin + beside)]
    width, height = lefts[-1], -(-len(panels) // ncols) * (side + 2 * margin)
    figure.set_size_inches(width, height)
    for number, ax in enumerate(axes):
        bottom = height + margin - (number // ncols + 1) * (side + 2 * margin)
        box = lefts[number % ncols] / width, bottom / height, side / width, side / height
        ax.set_position(box)
    return axes


def render_panels(
    positions: np.ndarray,
    panels: Sequence[Panel],
    style: Style,
    *,
    format: str = "png",
    dpi: float = 200,
    ncols: int | None = None,
) -> bytes:
    """The file of a figure. The same map gives the same bytes."""
    editable_text: Any = {
        "svg.fonttype": "none",
        "pdf.fonttype": 42,
        "svg.hashsalt": "cellsne",
        "text.usetex": False,
    }
    options: dict[str, Any] = {
        "png": {"pil_kwargs": {"compress_level": 2}},
        "svg": {"metadata": {"Date": None}},
        "pdf": {"metadata": {"CreationDate": None}},
    }
    with mpl.rc_context(editable_text), warnings.catch_warnings():
        quiet_fonts(format)
        figure = Figure(dpi=dpi, facecolor="white")
        FigureCanvasAgg(figure)
        draw_panels(figure, positions, panels, style, ncols)
        if figure.bbox.width * figure.bbox.height > _MOST_PIXELS:
            raise InputError("The figure would be too large.", "Lower --dpi, or draw fewer panels.")
        file = io.BytesIO()
        figure.savefig(file, format=format, dpi=dpi, **options[format])
    return file.getvalue()


def _draw_dots(ax: Axes, flat: np.ndarray, colors: np.ndarray, size: float) -> None:
    if len(flat) > _MOST_SCATTERED_DOTS:
        ax.add_artist(Dots(flat, colors, size))
    else:
        x, y = flat.T
        dots = ax.scatter(x, y, s=size**2, c=colors / 255, linewidths=0)
        dots.set_rasterized(len(flat) > _MOST_VECTOR_DOTS)


def _bytes(colors: Sequence[str]) -> np.ndarray:
    return (to_rgba_array(colors) * 255).round().astype(np.uint8)


def _dot_size(flat: np.ndarray, side: float) -> float:
    """A diameter in points, from the area that the cells cover: wide gaps leave them less."""
    some = flat[:: len(flat) // 20_000 + 1]
    bins = int(np.clip(np.sqrt(len(some)) / 2, 2, 60))
    squares = (some - flat.min(axis=0)) * (bins / (np.ptp(flat, axis=0).max() or 1))
    covered = len(np.unique(squares.astype(int) @ [bins + 1, 1])) / bins**2
    return float(np.clip(side * 0.7 * np.sqrt(covered / len(flat)), 0.75, 7))


def _side(ax: Axes) -> float:
    """The shorter side of the axes, in points."""
    return min(ax.bbox.size) * 72 / ax.figure.dpi


def _frame(ax: Axes, flat: np.ndarray, xlabel: str, ylabel: str) -> None:
    """Equal axes without ticks, since the coordinates of a map mean nothing."""
    low, high = flat.min(axis=0), flat.max(axis=0)
    x, y = (low + high) / 2
    half = 0.53 * (high - low).max() or 1
    ax.set(xlim=(x - half, x + half), ylim=(y - half, y + half), aspect="equal")
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    ax.set_xlabel(xlabel, loc="left", fontsize=8, color=_FAINT)
    ax.set_ylabel(ylabel, loc="bottom", fontsize=8, color=_FAINT)


def _shorten(name: str, length: int) -> str:
    name = " ".join(name.split())
    return name if len(name) <= length else name[: length - 1] + "…"


def _needs_numbers(groups: Groups) -> bool:
    """Whether names would crowd the map, so that it shows numbers and the legend explains them."""
    return len(groups.names) > _MOST_NAMED and max(map(len, groups.names)) > 4


def _font_size(groups: Groups) -> float:
    return 8.5 if len(groups.names) <= _MOST_NAMED else 6.5


def _label_groups(ax: Axes, flat: np.ndarray, groups: Groups, size: float | None) -> None:
    numbered = _needs_numbers(groups)
    points = size or _font_size(groups) * min(1, np.sqrt(_side(ax) / 400))
    frame = np.array([ax.get_xlim(), ax.get_ylim()]).T
    span = frame[1, 0] - frame[0, 0]
    line = 1.4 * points * span / _side(ax)
    texts = {
        int(group): str(group + 1) if numbered else _shorten(groups.names[group], 28)
        for group in np.argsort(-groups.sizes, kind="stable")[:_MOST_LISTED]
        if groups.sizes[group] > 1
    }
    widths = {
        group: min(0.45 * line * (width_in_letters(text) + 0.7), span)
        for group, text in texts.items()
    }
    for place in place_names(flat, groups, widths, line, frame) if texts else ():
        if place.points_to is not None:
            half = np.array([widths[place.group], line]) / 2
            edge = place.points_to.clip(place.at - half, place.at + half)
            ax.add_artist(Line2D(*np.c_[edge, place.points_to], color=_INK, lw=0.5))
        x, y = place.at
        plate = {"boxstyle": "round,pad=0.15", "fc": "#ffffffb8", "lw": 0}
        label = Text(x, y, texts[place.group], color=_INK, size=points, ha="center", va="center")
        label.set(bbox=plate, parse_math=False, clip_on=False)
        ax.add_artist(label)


def _list_groups(ax: Axes, groups: Groups, swatches: list[str], style: Style) -> None:
    numbered, sizes = _needs_numbers(groups), groups.sizes
    entries = [
        (
            swatches[group],
            f"{group + 1}  {_shorten(groups.names[group], 24)}"
            if numbered
            else f"{_shorten(groups.names[group], 40)}  ({sizes[group]:,})",
        )
        for group in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LISTED])
        if sizes[group]
    ]
    if (listed := np.count_nonzero(sizes)) > _MOST_LISTED:
        entries[-1] = ("none", f"and {listed - _MOST_LISTED + 1:,} more")
    if unlabeled := len(groups.codes) - sizes.sum():
        entries.append(
            (swatches[-1], f"{'other' if style.groups else 'no label'}  ({unlabeled:,})")
        )
    points = style.font_size or _font_size(groups)
    rows = max(int(_side(ax) / (1.6 * points)), 8)
    key = ax.legend(
        [Line2D([], [], marker="o", ls="", mew=0, color=color) for color, _ in entries],
        ["-"] * len(entries),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        ncols=-(-len(entries) // rows),
        fontsize=points,
        labelcolor=_INK,
        frameon=False,
        handletextpad=0.1,
        columnspacing=0.6,
    )
    # Set afterwards, since a legend would drop "_name" and read "$name$" as a formula.
    for text, (_, name) in zip(key.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)
