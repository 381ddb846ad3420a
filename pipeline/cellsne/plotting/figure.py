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

from cellsne.plotting.dots import Dots
from cellsne.plotting.layout import anchors, color_range, flatten
from cellsne.plotting.palette import MISSING, RAMP, group_colors
from cellsne.quality.labels import Column, Groups

_INK = "#1c2430"
_FAINT = "#667085"
_MOST_VECTOR_DOTS = 5_000
_MOST_SCATTERED_DOTS = 25_000
_MOST_NAMED = 24
_MOST_LISTED = 120
_LEGEND_ROWS = 40
_AXIS_LABELS = {
    1: ("{} 1", "jitter"),
    2: ("{} 1", "{} 2"),
    3: ("3-D {}, widest axis", "second widest axis"),
}


def draw_map(
    ax: Axes,
    positions: np.ndarray,
    column: Column | None,
    *,
    title: str = "",
    method: str = "t-SNE",
    labels: bool = True,
    legend: bool = True,
    size: float | None = None,
    palette: Sequence[str] | None = None,
    cmap: str = RAMP,
) -> None:
    """Draw the cells in shuffled order, so that no group hides another. `size` is in points."""
    flat = flatten(positions)
    _frame(ax, flat, *(label.format(method) for label in _AXIS_LABELS[positions.shape[1]]))
    ax.set_title(title, loc="left", fontsize=11, color=_INK, parse_math=False)
    order = np.random.default_rng(0).permutation(len(flat))
    if isinstance(column, np.ndarray):
        ramp = mpl.colormaps[cmap].with_extremes(bad=MISSING)
        scale = ScalarMappable(Normalize(*color_range(column)), ramp)
        colors = scale.to_rgba(column, bytes=True)
        if legend:
            bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1.03, 0.3, 0.025, 0.4)))
            bar.ax.tick_params(labelsize=8, length=2, colors=_INK)
            bar.ax.spines[:].set_visible(False)
    else:
        groups = column or Groups(np.zeros(len(flat), np.int16), ["cells"])
        swatches = [*(palette or group_colors(len(groups.names))), MISSING]
        colors = (to_rgba_array(swatches) * 255).round().astype(np.uint8)[groups.codes]
        order = order[np.argsort(groups.codes[order] >= 0, kind="stable")]
        if column and labels:
            _label_groups(ax, flat, groups)
        if column and legend:
            _list_groups(ax, groups, swatches)

    size = size or float(np.clip(_side(ax) * 0.42 / np.sqrt(len(flat)), 0.75, 7))
    if len(flat) > _MOST_SCATTERED_DOTS:
        ax.add_artist(Dots(flat[order], colors[order], size))
    else:
        x, y = flat[order].T
        dots = ax.scatter(x, y, s=size**2, c=colors[order] / 255, linewidths=0)
        dots.set_rasterized(len(flat) > _MOST_VECTOR_DOTS)


def render_map(
    positions: np.ndarray,
    column: Column | None,
    *,
    title: str = "",
    format: str = "png",
    dpi: float = 200,
    labels: bool = True,
) -> bytes:
    """The file of a figure as wide as its legend needs. The same map gives the same bytes."""
    side, margin = 6.0, 0.4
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
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(side, side), dpi=dpi, facecolor="white")
        FigureCanvasAgg(figure)
        ax = figure.add_axes((0, 0, 1, 1))
        draw_map(ax, positions, column, title=title, labels=labels)
        key = ax.get_legend()
        beside = key.get_window_extent().width / dpi if key else 0.6 * len(ax.child_axes)
        width, height = side + 2 * margin + beside, side + 2 * margin
        figure.set_size_inches(width, height)
        ax.set_position((margin / width, margin / height, side / width, side / height))
        file = io.BytesIO()
        figure.savefig(file, format=format, dpi=dpi, **options[format])
    return file.getvalue()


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


def _label_groups(ax: Axes, flat: np.ndarray, groups: Groups) -> None:
    """Name each group where it is densest, the largest first, stepping aside from earlier names.

    A name that would hide most of its group goes above it.
    """
    numbered = _needs_numbers(groups)
    points = _font_size(groups) * min(1, np.sqrt(_side(ax) / 400))
    left, right = ax.get_xlim()
    line = 1.45 * points * (right - left) / _side(ax)
    spots = flat[anchors(flat, groups)]
    taken: list[tuple[float, float, float]] = []
    for group in np.argsort(-groups.sizes, kind="stable")[:_MOST_LISTED]:
        text = str(group + 1) if numbered else _shorten(groups.names[group], 28)
        half = min(0.22 * line * (len(text) + 1), (right - left) / 2)
        x = float(np.clip(spots[group, 0], left + half, right - half))
        hidden = np.abs(flat[groups.codes == group] - spots[group]) < (half, line / 2)
        shifts = [1, -1, 0] if hidden.all(axis=1).mean() > 0.35 else [0, 0.5, -0.5, 1, -1]
        for y in spots[group, 1] + line * np.array([*shifts, 1.5, -1.5]):
            if all(abs(x - u) >= half + w or abs(y - v) >= 0.99 * line for u, v, w in taken):
                taken.append((x, y, half))
                plate = {"boxstyle": "round,pad=0.18", "fc": "#ffffffc8", "lw": 0}
                label = Text(x, y, text, color=_INK, size=points, ha="center", va="center")
                label.set(bbox=plate, parse_math=False, clip_on=False)
                ax.add_artist(label)
                break


def _list_groups(ax: Axes, groups: Groups, swatches: list[str]) -> None:
    numbered, sizes = _needs_numbers(groups), groups.sizes
    entries = [
        (
            swatches[group],
            f"{group + 1}  {_shorten(groups.names[group], 24)}"
            if numbered
            else f"{_shorten(groups.names[group], 40)}  ({sizes[group]:,})",
        )
        for group in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LISTED])
    ]
    if len(sizes) > _MOST_LISTED:
        entries[-1] = ("none", f"and {len(sizes) - _MOST_LISTED + 1:,} more")
    if unlabeled := len(groups.codes) - sizes.sum():
        entries.append((MISSING, f"no label  ({unlabeled:,})"))
    key = ax.legend(
        [Line2D([], [], marker="o", ls="", mew=0, color=color) for color, _ in entries],
        ["-"] * len(entries),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        ncols=-(-len(entries) // _LEGEND_ROWS),
        fontsize=_font_size(groups),
        labelcolor=_INK,
        frameon=False,
        handletextpad=0.1,
        columnspacing=0.6,
    )
    # Set afterwards, since a legend would drop "_name" and read "$name$" as a formula.
    for text, (_, name) in zip(key.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)
