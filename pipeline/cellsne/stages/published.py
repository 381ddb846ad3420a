"""What a stage offers to exports, the report and the forecast, which name no stage themselves."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cellsne.core.ahead import made_ahead
from cellsne.core.records import Rows


@dataclass(frozen=True)
class Wanted:
    """The choices of an export that bear on its entries."""

    all_genes: bool = False
    # Whether to add the neighbour graph, or of how many neighbours.
    neighbors: bool | int = False
    raw: bool = False


@dataclass(frozen=True, kw_only=True)
class Entries:
    """A stage's part of an AnnData of the kept cells. `uns["cellsne"]` is merged among stages."""

    # Each goes through the cells in blocks, and can be used once.
    obsm: Mapping[str, Iterable[np.ndarray]] = field(default_factory=dict)
    # With a row for each gene of the input.
    varm: Mapping[str, np.ndarray] = field(default_factory=dict)
    obsp: Mapping[str, Any] = field(default_factory=dict)
    uns: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Layout:
    """A place in one to three dimensions for each kept cell."""

    # As people write it. A later stage's layout of the same name replaces this one.
    name: str
    # In `obsm`. None for a layout that is only shown for comparison.
    key: str | None
    positions: np.ndarray
    # How much of the data it keeps, by the public names of the measures.
    measures: Mapping[str, float | None] = field(default_factory=dict)


class Work(NamedTuple):
    """What a stage is expected to take. Seconds are those of a Zen 3 core.

    The factors are fitted to the runs of a million cells in `benchmarks/serial.py` and `study.py`.
    """

    core_seconds: float
    # Beside those, and never shared: loading kernels, and steps that do not grow with the cells.
    fixed_seconds: float
    # The share of the core seconds that more cores would not shorten.
    serial: float
    stored: float = 0
    # Bytes on disk that go when the stage ends.
    working: float = 0
    # Bytes that it holds beyond its need, as far as the budget allows.
    cached: float = 0

    def seconds(self, cores: int) -> float:
        return self.fixed_seconds + self.core_seconds * (self.serial + (1 - self.serial) / cores)


def read_ahead(blocks: Sequence[Rows], threads: int | None) -> Iterator[np.ndarray]:
    """An entry of `obsm`, from stored blocks."""
    return made_ahead(lambda block: block.x, blocks, threads)


def in_words(items: Iterable[str], last: str = "and") -> str:
    """A list as a sentence has it: "a, b and c"."""
    *most, final = items
    return f"{', '.join(most)} {last} {final}" if most else final
