"""A figure of a given width in millimetres, whose panels are lettered."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from cellsne.errors import InputError
from cellsne.plotting.fonts import fit_fonts, quiet_fonts
from cellsne.plotting.panels import MOST_PANELS

MM = 1 / 25.4
# Journals' two columns, and their usual size of text.
PAGE_WIDTH = 180.0
POINTS = 7
INK = "#1c2430"
_WIDTHS = (40, 2000)
_MOST_PIXELS = 3e8
_LOOK: Any = {
    "font.size": POINTS,
    "axes.titlesize": POINTS + 1,
    "axes.titlelocation": "left",
    "axes.labelsize": POINTS,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,
    **{f"{axis}tick.major.{n}": v for axis in "xy" for n, v in (("width", 0.6), ("size", 2))},
    **{f"{axis}tick.labelsize": POINTS for axis in "xy"},
    **dict.fromkeys(("text.color", "axes.edgecolor", "xtick.color", "ytick.color"), INK),
}
_EDITABLE_TEXT: Any = {
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "svg.hashsalt": "cellsne",
    "text.usetex": False,
}
_SAME_BYTES: dict[str, Any] = {
    "png": {},
    "svg": {"metadata": {"Date": None}},
    "pdf": {"metadata": {"CreationDate": None}},
}


@dataclass(frozen=True)
class Chart:
    """One panel. Its sizes are in millimetres."""

    draw: Callable[[Axes], None]
    # What it needs to be legible. Panels share a row as far as these widths fit.
    width: float
    height: Callable[[float], float]  # at a given width


def draw_alone(ax: Axes, chart: Chart) -> None:
    """Draws a chart on the user's own axes, whose size and fonts stay."""
    with mpl.rc_context({"text.parse_math": False}):
        chart.draw(ax)
    fit_fonts(ax)


def draw_sheet(
    figure: Figure,
    charts: Sequence[Chart],
    width: float | None = None,
    ncols: int | None = None,
    letters: bool | None = None,
) -> list[Axes]:
    """Fill an empty figure. Panels get letters by default if there are several."""
    if width is not None and not _WIDTHS[0] <= width <= _WIDTHS[1]:
        raise InputError(f"The width is {width:g} mm.", f"Give {_WIDTHS[0]} to {_WIDTHS[1]}.")
    if ncols is not None and ncols < 1:
        raise InputError(f"ncols is {ncols}.", "Give 1 or more.")
    if len(charts) > MOST_PANELS:
        raise InputError(f"That makes {len(charts)} panels.", f"Ask for at most {MOST_PANELS}.")
    needs = [chart.width for chart in charts]
    width = width or min(max(min(sum(needs), PAGE_WIDTH), *needs, 85), _WIDTHS[1])
    rows = list(_rows(charts, width, ncols))
    shares = [_widths(row, rows[max(number - 1, 0)], width) for number, row in enumerate(rows)]
    heights = [
        max(chart.height(share) for chart, share in zip(row, own, strict=False))
        for row, own in zip(rows, shares, strict=True)
    ]
    figure.set_size_inches(width * MM, sum(heights) * MM)
    figure.set_layout_engine("constrained", hspace=0, wspace=0, h_pad=0.06, w_pad=0.06)
    axes: list[Axes] = []
    strips = figure.subfigures(len(rows), 1, squeeze=False, height_ratios=heights)[:, 0]
    with mpl.rc_context(_LOOK):
        for row, own, strip in zip(rows, shares, strips, strict=True):
            boxes = strip.subfigures(1, len(own), squeeze=False, width_ratios=own)[0]
            for chart, box in zip(row, boxes, strict=False):
                if len(charts) > 1 if letters is None else letters:
                    # As a title, it keeps a line to itself.
                    box.suptitle(_letter(len(axes)), x=0.01, ha="left", size=10, weight="bold")
                axes.append(box.add_subplot())
                chart.draw(axes[-1])
    fit_fonts(figure)
    return axes


def _rows(charts: Sequence[Chart], width: float, ncols: int | None) -> Iterator[list[Chart]]:
    row: list[Chart] = []
    for chart in charts:
        if row and (len(row) == ncols if ncols else sum(c.width for c in [*row, chart]) > width):
            yield row
            row = []
        row.append(chart)
    yield row


def _widths(row: list[Chart], above: list[Chart], width: float) -> list[float]:
    """A short last row of like panels keeps their size, and so has empty places."""
    is_short = len(row) < len(above) and len({chart.width for chart in [*row, *above]}) == 1
    needs = [chart.width for chart in (above if is_short else row)]
    return [width * need / sum(needs) for need in needs]


def _letter(number: int) -> str:
    return (ascii_lowercase[number // 26 - 1] if number >= 26 else "") + ascii_lowercase[
        number % 26
    ]


def render_sheet(charts: Sequence[Chart], *, format: str, dpi: float, **layout: Any) -> bytes:
    """The file of a figure. The same charts give the same bytes."""
    with mpl.rc_context(_EDITABLE_TEXT), warnings.catch_warnings():
        quiet_fonts(format)
        warnings.filterwarnings("error", "constrained_layout not applied")
        figure, file = Figure(dpi=dpi, facecolor="white"), io.BytesIO()
        FigureCanvasAgg(figure)
        draw_sheet(figure, charts, **layout)
        if figure.bbox.width * figure.bbox.height > _MOST_PIXELS:
            raise InputError("The figure would be too large.", "Lower --dpi, or draw fewer panels.")
        try:
            figure.savefig(file, format=format, dpi=dpi, **_SAME_BYTES[format])
        except UserWarning:
            raise InputError(
                "The panels' labels do not fit in the figure.", "Raise --width, or lower --ncols."
            ) from None
    return file.getvalue()
