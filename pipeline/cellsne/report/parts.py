"""What a section of the page is made of. The page's script draws these, and all text stays text.

A section is a function from `Colorings` to a `Section`, or to None if the run has nothing for it,
and is listed in `cellsne.report.sections`:

    def section(colorings):
        table = Table("Mixing", ["Batch", "Before", "After"], [["a", "0.12", "0.80"]])
        chart = histogram("Scores", "score", scores, note="Near 1 is good.")
        return Section("mixing", "How the batches mix", [Row([table, chart])], nav="Batches")
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

_BINS = 48


class Part:
    """Its class's name and its fields are also declared in scripts/types.d.ts."""


@dataclass(frozen=True)
class Section:
    id: str
    title: str
    parts: Sequence[Part]
    _: KW_ONLY
    # A paragraph under the title.
    lead: str = ""
    # Words for a link to it: in the page's menu, and among the facts under the page's title.
    nav: str = ""
    flag: str = ""
    # Whether it starts closed.
    folded: bool = False


@dataclass(frozen=True)
class Row(Part):
    """Parts side by side, each at least `width` pixels wide."""

    parts: Sequence[Part]
    width: int = 330


@dataclass(frozen=True)
class Folded(Part):
    title: str
    parts: Sequence[Part]


@dataclass(frozen=True)
class Text(Part):
    text: str
    title: str = ""
    tone: Literal["plain", "good", "caution"] = "plain"


@dataclass(frozen=True)
class Bullets(Part):
    title: str
    items: Sequence[str]


@dataclass(frozen=True)
class Paste(Part):
    """A paragraph with a button that copies it."""

    text: str


@dataclass(frozen=True)
class Pairs(Part):
    """Many short names with their values, in columns."""

    rows: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Gene:
    """A table's cell that shows a gene's symbol, and colours the map by it when clicked."""

    gene: int  # its place in the run's input


@dataclass(frozen=True)
class Table(Part):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | Gene]]
    note: str = ""


@dataclass(frozen=True)
class Tile(Part):
    """One number, what a good one is, and what it means."""

    title: str
    value: str
    verdict: str
    note: str = ""


@dataclass(frozen=True)
class Axis:
    name: str
    log: bool = False


@dataclass(frozen=True)
class Mark:
    """Finite numbers. Bars stand between successive values of x, so they have one more of those."""

    style: Literal["line", "bars", "dots", "background"]
    x: np.ndarray
    y: np.ndarray


@dataclass(frozen=True)
class Plot(Part):
    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    # Upright dashed lines: where, and their names.
    rules: Sequence[tuple[float, str]] = ()
    note: str = ""


@dataclass(frozen=True)
class Bars(Part):
    """Each row is a name, a length from zero up, and that amount as text."""

    title: str
    rows: Sequence[tuple[str, float, str]]
    note: str = ""


@dataclass(frozen=True)
class Boxes(Part):
    """Each row is a name, and five rising values for its box and whiskers."""

    title: str
    unit: str
    rows: Sequence[tuple[str, np.ndarray]]
    limits: Sequence[float] = ()
    note: str = ""


@dataclass(frozen=True)
class SmallMap(Part):
    """The kept cells at these positions, in the colours of the large map, above a few facts."""

    title: str
    positions: np.ndarray
    rows: Sequence[tuple[str, str]] = ()
    note: str = ""
    most_dots: int = 30_000


@dataclass(frozen=True)
class Film(Part):
    """Named frames of some of the kept cells."""

    title: str
    cells: np.ndarray
    frames: Sequence[tuple[str, np.ndarray]]
    note: str = ""


@dataclass(frozen=True)
class DotPlots(Part):
    """The markers' dot plots. The script makes them, since they follow the typed names."""


def histogram(
    title: str,
    unit: str,
    values: np.ndarray,
    *,
    rules: Sequence[tuple[float, str]] = (),
    note: str = "",
    log: bool = False,
) -> Plot:
    """A histogram of one value for each cell."""
    if log := log and bool((values > 0).any()):
        if zeros := int((values <= 0).sum()):
            note += f" Cells at zero, not drawn: {zeros:,}."
        values = np.log(values[values > 0], dtype=np.float64)
        rules = [(at, name) for at, name in rules if at > 0]
    counts, edges = np.histogram(values.astype(np.float64).round(4), _BINS)
    marks = [Mark("bars", np.exp(edges) if log else edges, counts)]
    return Plot(title, Axis(unit, log), Axis("cells"), marks, rules, note)


def score(value: float | None) -> str:
    return "–" if value is None or np.isnan(value) else f"{value:.2f}"
