"""What a stage is, and what it is given.

A stage is a small function on the driver that issues steps to a runner and returns a result.
The runner skips every block that is already stored and whole, so calling the function again
resumes or repairs the stage. Its steps must therefore follow from its key alone.

A result is a frozen dataclass of blocks and small facts. It is stored as JSON, and a finished run
is opened from that, with no input and no replay. Its fields may hold None, numbers, text, small
arrays, records, sequences of records, and lists, tuples, text-keyed dicts and dataclasses of these.
A field added in a later release needs a default.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar, overload

import pandas as pd

from cellsne.core.blocks import Runner
from cellsne.core.records import Block, Rows
from cellsne.embedding.tsne.embed import Embedding
from cellsne.errors import InputError
from cellsne.execution.budget import MemoryEstimate
from cellsne.readers.source import Source, cells_per_block
from cellsne.settings import Settings
from cellsne.settings.declare import flag

if TYPE_CHECKING:
    from cellsne.stages.filter import Filtered

R = TypeVar("R")

# Absolute paths and URLs as text, or one AnnData in memory.
Inputs = tuple[Any, ...]


def for_readers(inputs: Inputs) -> Any:
    """Readers take a list of paths, or one AnnData."""
    return list(inputs) if isinstance(inputs[0], str) else inputs[0]


@dataclass(frozen=True)
class Size:
    """The cells that reach the map, the input's genes, and the mean non-zeros of an input cell."""

    cells: int
    input_cells: int
    genes: int
    nonzeros: float
    # Until the filters have run, `cells` is only a bound.
    is_filtered: bool = True
    # Whether the input is read where it lies, or else is copied into the run folder.
    is_in_place: bool = True

    @property
    def block_nonzeros(self) -> int:
        return int(min(cells_per_block(self.input_cells), self.input_cells) * self.nonzeros)

    def dims(self, settings: Settings) -> int:
        return settings.n_pcs or (self.genes if settings.use_rep else min(self.genes, 50))


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage(Generic[R]):
    """One stage. The module `cellsne.stages.<name>` offers it as `STAGE`.

    Its key is a hash of what it declares that it reads, and it is given nothing else.
    """

    name: str
    # Raised whenever the same inputs would give other bits.
    version: int
    result: type[R]
    compute: Callable[["Context"], R]
    # It may also use what these read in their turn, stages and settings alike.
    reads: tuple["Stage", ...] = ()
    settings: tuple[str, ...] = ()
    # Those of its settings that the others make irrelevant.
    ignores: Callable[[Settings], Iterable[str]] = lambda settings: ()
    # Those that are irrelevant for an input of so many cells.
    ignores_at_size: Callable[[Settings, int], Iterable[str]] | None = None
    # For each of its settings that points outside the run folder, the file or the array that it
    # stands for. That content joins the key in place of the setting's value.
    sources: Callable[[Settings], Mapping[str, Any]] = lambda settings: {}
    # The columns of cell metadata that it reads, through `Context.columns`.
    columns: Callable[[Settings], Iterable[str]] = lambda settings: ()
    reads_input: bool = False
    applies: Callable[[Settings], bool] = lambda settings: True
    # Raises InputError, before any work, for what it can tell from the settings alone.
    check: Callable[[Settings], None] = lambda settings: None
    # Factors in these are bytes, rounded up from the peaks that benchmarks/scale.py reports.
    memory: Callable[[Size, Settings], MemoryEstimate] = lambda size, settings: MemoryEstimate()
    # What its result tells of the size that later stages face.
    size: Callable[[R, Size | None], Size] | None = None
    # Whether two blocks of a step mean the same, where an earlier release stored them otherwise.
    same_block: Callable[[str, Block, Block], bool] = lambda step, ours, theirs: False
    # Lines for the summary at the end of a run.
    summary: Callable[[R], Iterable[str]] = lambda result: ()

    def settings_read(self, settings: Settings) -> list[str]:
        ignored = set(self.ignores(settings))
        return [name for name in self.settings if name not in ignored]


class HasObs(Protocol):
    def obs(self) -> pd.DataFrame:
        """The metadata of all the input's cells."""


@dataclass(frozen=True)
class Columns:
    """The cell metadata that a stage has declared. It is small enough to pass to a task."""

    table: HasObs
    declared: tuple[str, ...]

    def read(self, setting: str, names: Sequence[str]) -> pd.DataFrame:
        """For all the input's cells. `setting` is what named them."""
        assert set(names) <= set(self.declared)
        obs = self.table.obs()
        if missing := [name for name in names if name not in obs]:
            known = ", ".join(map(str, obs.columns))
            raise InputError(
                f'{flag(setting)}: the cells have no column "{missing[0]}".',
                f"Their columns are: {known}." if known else "Join a table that has it with --obs.",
            )
        return obs[list(names)]


@dataclass(frozen=True)
class Results:
    """The settings of a run, and the results of its finished stages."""

    settings: Settings
    finished: Mapping[str, Any]

    @overload
    def __getitem__(self, stage: Stage[R]) -> R: ...
    @overload
    def __getitem__(self, stage: str) -> Any: ...
    def __getitem__(self, stage: Stage | str) -> Any:
        name = stage if isinstance(stage, str) else stage.name
        self.require(name)
        return self.finished[name]

    def require(self, name: str) -> None:
        if name not in self.finished:
            raise InputError(
                f"The run has no finished {name} stage.",
                "Run the same `cellsne run` command again, without --until, to finish it.",
            )

    def __contains__(self, stage: Stage | str) -> bool:
        return (stage if isinstance(stage, str) else stage.name) in self.finished

    @property
    def source(self) -> Source:
        """The input's counts, cells and genes."""
        return self["ingest"]

    @property
    def kept(self) -> "Filtered":
        """The cells and genes that are left after the filters and any removal of doublets."""
        return self["singlets" if "singlets" in self else "filter"]

    @property
    def map(self) -> Embedding:
        """The t-SNE map."""
        return self["embed"]

    @property
    def cell_metadata(self) -> HasObs:
        """The input's own, with the tables of --obs joined."""
        return self["metadata" if "metadata" in self else "ingest"]

    @property
    def representation(self) -> Sequence[Rows]:
        """What the map is made from: each block's kept cells."""
        return self["harmony" if "harmony" in self else "pca"].representation


@dataclass(frozen=True)
class Context(Results):
    """All that a stage may use. `context[STAGE]` is an upstream result."""

    runner: Runner
    columns: Columns | None
    inputs: Inputs
    # A local folder, not yet made, for unpacked archives. It stays until the run is cleaned.
    scratch: Path
