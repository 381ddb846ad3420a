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
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from cellsne.core.groups import Groups
from cellsne.errors import InputError
from cellsne.plotting import marks
from cellsne.plotting.dots import Dots
from cellsne.plotting.fonts import fit_fonts, quiet_fonts
from cellsne.plotting.layout import flatten
from cellsne.plotting.palette import group_colors, rgba_bytes
from cellsne.plotting.panels import Panel, Style
from cellsne.plotting.shading import shaded

_BENEATH = "#e6e8ec"
_MOST_VECTOR_DOTS = 5_000
_MOST_PIXELS = 3e8


def draw_panel(ax: Axes, positions: np.ndarray, panel: Panel, style: Style) -> None:
    """Draw the cells in shuffled order, so that no group hides another."""
    flat, column = flatten(positions), panel.column
    _frame(ax, flat, *marks.axis_labels(positions.shape[1], style.method))
    ax.set_title(
        panel.title, loc="left", fontsize=marks.TITLE_SIZE, color=marks.INK, parse_math=False
    )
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
            bar.ax.tick_params(labelsize=8, length=2, colors=marks.INK)
            bar.ax.spines[:].set_visible(False)
    else:
        groups = column or Groups(np.zeros(len(flat), np.int16), ["cells"])
        swatches = [*(panel.swatches or group_colors(1)), style.na_color]
        colors, known = rgba_bytes(swatches)[groups.codes], groups.codes >= 0
        if column and style.labels:
            here = Groups(np.where(shown, groups.codes, -1), groups.names)
            _label_groups(ax, flat, here, style.font_size)
        if column and style.legend and panel.has_key:
            listed = Groups(groups.codes[panel.beneath :], groups.names)
            _list_groups(ax, listed, swatches, style)
    colors[~shown] = rgba_bytes([_BENEATH])
    order = order[np.argsort((shown.astype(np.uint8) + (shown & known))[order], kind="stable")]

    size = style.size or marks.dot_size(flat, _side(ax))
    if panel.beneath:
        # A few new cells on a large map would be lost at the size of its dots.
        reference, order = order[order < panel.beneath], order[order >= panel.beneath]
        _draw_dots(ax, flat[reference], colors[reference], size)
        size = style.size or max(size, min(marks.dot_size(flat[order], _side(ax)), 4))
    # On a colour scale, lighter and darker would read as other values.
    if (
        not isinstance(column, np.ndarray)
        and (own := shown & known).sum() > marks.MOST_SCATTERED_DOTS
    ):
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
    side, margin = marks.SIDE if len(panels) == 1 else 4.2, marks.MARGIN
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
    dpi: float = marks.DPI,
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
    if len(flat) > marks.MOST_SCATTERED_DOTS:
        ax.add_artist(Dots(flat, colors, size))
    else:
        x, y = flat.T
        dots = ax.scatter(x, y, s=size**2, c=colors / 255, linewidths=0)
        dots.set_rasterized(len(flat) > _MOST_VECTOR_DOTS)


def _side(ax: Axes) -> float:
    """The shorter side of the axes, in points."""
    return min(ax.bbox.size) * 72 / ax.figure.dpi


def _frame(ax: Axes, flat: np.ndarray, xlabel: str, ylabel: str) -> None:
    """Equal axes without ticks, since the coordinates of a map mean nothing."""
    xlim, ylim = marks.square_frame(flat).T
    ax.set(xlim=xlim, ylim=ylim, aspect="equal")
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    ax.set_xlabel(xlabel, loc="left", fontsize=marks.AXIS_SIZE, color=marks.FAINT)
    ax.set_ylabel(ylabel, loc="bottom", fontsize=marks.AXIS_SIZE, color=marks.FAINT)


def _label_groups(ax: Axes, flat: np.ndarray, groups: Groups, size: float | None) -> None:
    frame = np.array([ax.get_xlim(), ax.get_ylim()]).T
    for text, points, (x, y), line in marks.group_labels(flat, groups, frame, _side(ax), size):
        if line is not None:
            ax.add_artist(Line2D(*line.T, color=marks.INK, lw=0.5))
        plate = {"boxstyle": "round,pad=0.15", "fc": marks.PLATE, "lw": 0}
        label = Text(x, y, text, color=marks.INK, size=points, ha="center", va="center")
        label.set(bbox=plate, parse_math=False, clip_on=False)
        ax.add_artist(label)


def _list_groups(ax: Axes, groups: Groups, swatches: list[str], style: Style) -> None:
    entries = marks.legend_entries(groups, swatches, "other" if style.groups else "no label")
    points = style.font_size or marks.font_size(groups)
    key = ax.legend(
        [Line2D([], [], marker="o", ls="", mew=0, color=color) for color, _ in entries],
        ["-"] * len(entries),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        ncols=marks.legend_columns(len(entries), _side(ax), points),
        fontsize=points,
        labelcolor=marks.INK,
        frameon=False,
        handletextpad=0.1,
        columnspacing=0.6,
    )
    # Set afterwards, since a legend would drop "_name" and read "$name$" as a formula.
    for text, (_, name) in zip(key.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)
