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
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Literal, Protocol, TypeVar, overload

import pandas as pd

from cellsne.core.blocks import Runner
from cellsne.core.records import Block, Rows
from cellsne.embedding.tsne.embed import Embedding
from cellsne.errors import InputError
from cellsne.execution.budget import MemoryEstimate
from cellsne.readers.source import Source, cells_per_block
from cellsne.settings import Settings
from cellsne.stages.published import Entries, Layout, Wanted, Work
from cellsne.store.completion import find_result
from cellsne.store.labels import LabelFile
from cellsne.store.storage import Storage

if TYPE_CHECKING:
    from cellsne.stages.columns import Columns
    from cellsne.stages.filter import Filtered

R = TypeVar("R")
Role = Literal["source", "metadata", "kept", "representation", "map"]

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

    @property
    def entries(self) -> float:
        """The non-zeros of the whole input."""
        return self.input_cells * self.nonzeros

    @property
    def cache_penalty(self) -> float:
        """Beyond two million cells, what a class's edges lead to no longer fits the CPU's cache."""
        return min(max(self.cells / 2e6, 1), 5) ** 0.7

    def chosen_entries(self, settings: Settings) -> float:
        """The non-zeros that lie in the chosen genes."""
        return 0 if settings.use_rep else self.entries * min(1.7 * settings.n_genes / self.genes, 1)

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
    # Those that are irrelevant for this input, which is known only once it has been read.
    ignores_for: Callable[[Settings, Source], Iterable[str]] | None = None
    # For each of its settings that points outside the run folder, the file or the array that it
    # stands for. That content joins the key in place of the setting's value.
    sources: Callable[[Settings], Mapping[str, Any]] = lambda settings: {}
    # The columns of cells that it reads, through `Context.columns`. Their values join its key.
    columns: Callable[[Settings], Iterable[str]] = lambda settings: ()
    reads_input: bool = False
    # Whether its work is all on the driver's machine, so that a queue's workers can be let go.
    is_exclusive: bool = False
    applies: Callable[[Settings], bool] = lambda settings: True
    # Raises InputError, before any work, for what it can tell from the settings alone.
    check: Callable[[Settings], None] = lambda settings: None
    # Factors in these are bytes, rounded up from the peaks that benchmarks/scale.py reports.
    memory: Callable[[Size, Settings], MemoryEstimate] = lambda size, settings: MemoryEstimate()
    # What its result tells of the size that later stages face.
    size: Callable[[R, Size | None], Size] | None = None
    # Whether two blocks of a step mean the same, where an earlier release stored them otherwise.
    same_block: Callable[[str, Block, Block], bool] = lambda step, ours, theirs: False
    # Likewise for two whole results, in place of any comparison of their blocks.
    same_result: Callable[[R, R], bool] | None = None

    # The rest is what it publishes. Of the finished stages with one role, the last one has it.
    role: Role | None = None
    # Lines for the summary at the end of a run.
    summary: Callable[[R], Iterable[str]] = lambda result: ()
    # Its columns of the kept cells, and their names as far as the settings tell them.
    obs: Callable[["Results"], Mapping[str, Any]] = lambda run: {}
    obs_names: Callable[[Settings], Iterable[str]] = lambda settings: ()
    # Its columns of all the input's genes.
    var: Callable[["Results"], Mapping[str, Any]] = lambda run: {}
    entries: Callable[["Results", Wanted], Entries] = lambda run, wanted: Entries()
    layouts: Callable[["Results"], Iterable[Layout]] = lambda run: ()
    # The CSV files that it adds to the run folder, by their names.
    tables: Mapping[str, Callable[["Results"], pd.DataFrame]] = field(default_factory=dict)
    # Sentences for a paper's methods, and further ones that only a specialist needs.
    methods: Callable[["Results"], Iterable[str]] = lambda run: ()
    details: Callable[["Results"], Iterable[str]] = lambda run: ()
    # The values that it chose for settings that were left open.
    chosen: Callable[["Results"], Mapping[str, Any]] = lambda run: {}
    # None where the settings ask for work that was not measured.
    work: Callable[[Size, Settings], Work | None] = lambda size, settings: None

    def settings_read(self, settings: Settings) -> list[str]:
        ignored = set(self.ignores(settings))
        return [name for name in self.settings if name not in ignored]


def declared(name: str) -> Stage:
    """The stage of this name."""
    return import_module(f"cellsne.stages.{name}").STAGE


class HasObs(Protocol):
    def obs(self) -> pd.DataFrame:
        """The metadata of all the input's cells."""


@dataclass(frozen=True)
class Results:
    """The settings of a run, and the results of its finished stages in their order."""

    settings: Settings
    finished: Mapping[str, Any]
    # Where the names that the user gave to cells are kept.
    labels: LabelFile | None = field(default=None, kw_only=True)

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
            raise _unfinished(f"finished {name} stage")

    def __contains__(self, stage: Stage | str) -> bool:
        return (stage if isinstance(stage, str) else stage.name) in self.finished

    @property
    def stages(self) -> list[Stage]:
        return list(map(declared, self.finished))

    def in_role(self, role: Role) -> Stage:
        """The last finished stage that has the role."""
        for stage in reversed(self.stages):
            if stage.role == role:
                return stage
        raise _unfinished(_ROLE_WORDS[role])

    @property
    def source(self) -> Source:
        """The input's counts, cells and genes."""
        return self[self.in_role("source")]

    @property
    def cell_metadata(self) -> HasObs:
        """The input's own, with the tables of --obs joined."""
        joined = [self[stage] for stage in self.stages if stage.role == "metadata"]
        return joined[-1] if joined else self.source

    @property
    def kept(self) -> "Filtered":
        """The cells and genes that are left after the filters and any removal of doublets."""
        return self[self.in_role("kept")]

    @property
    def representation(self) -> Sequence[Rows]:
        """What the neighbours are sought in: each block's kept cells."""
        return self[self.in_role("representation")].representation

    @property
    def representation_key(self) -> str:
        """The representation's name in `obsm`."""
        return next(iter(self.in_role("representation").entries(self, Wanted()).obsm))

    @property
    def map(self) -> Embedding:
        """The t-SNE map."""
        return self[self.in_role("map")]

    @property
    def layouts(self) -> list[Layout]:
        """The t-SNE map first, and then any others."""
        found = {each.name: each for stage in self.stages for each in stage.layouts(self)}
        return list(found.values())


_ROLE_WORDS = {
    "source": "input yet",
    "kept": "filtered cells yet",
    "representation": "principal components yet",
    "map": "map yet",
}


def _unfinished(what: str) -> InputError:
    return InputError(
        f"The run has no {what}.",
        "Run the same `cellsne run` command again, without --until, to finish it.",
    )


def find_results(storage: Storage, folders: Mapping[str, str]) -> dict[str, Any]:
    """The result of each stage that has finished in its folder, as have all that it reads."""
    finished: dict[str, Any] = {}
    for name, folder in folders.items():
        stage = declared(name)
        if all(read.name in finished for read in stage.reads if read.name in folders):
            result = find_result(storage, folder, stage.result)
            finished |= {} if result is None else {name: result}
    return finished


@dataclass(frozen=True)
class Context(Results):
    """All that a stage may use. `context[STAGE]` is an upstream result."""

    runner: Runner
    columns: "Columns | None"
    inputs: Inputs
    # A local folder, not yet made, for unpacked archives. It stays until the run is cleaned.
    scratch: Path
    # A hash of each sample's files, by the location of its matrix.
    digests: Mapping[str, str] = field(default_factory=dict)
