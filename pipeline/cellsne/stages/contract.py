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
from typing import Any, Generic, TypeVar, overload

from cellsne.blocks import Runner
from cellsne.errors import InputError
from cellsne.records import Rows
from cellsne.settings import Settings

R = TypeVar("R")

# Absolute paths and URLs as text, or one AnnData in memory.
Inputs = tuple[Any, ...]


def for_readers(inputs: Inputs) -> Any:
    """Readers take a list of paths, or one AnnData."""
    return list(inputs) if isinstance(inputs[0], str) else inputs[0]


@dataclass(frozen=True, kw_only=True)
class Stage(Generic[R]):
    """One stage. The module `cellsne.stages.<name>` offers it as `STAGE`."""

    name: str
    # Raised whenever the same upstream result and settings would give other bits.
    version: int
    result: type[R]
    compute: Callable[["Context"], R]
    applies: Callable[[Settings], bool] = lambda settings: True
    # Settings that it reads although they are declared for a later stage.
    also_uses: tuple[str, ...] = ()
    # For each setting that points outside the run folder, the file or the array that it stands
    # for. That content joins the key in place of the setting's value. None says that the
    # input's fingerprint covers it.
    sources: Callable[[Settings], Mapping[str, Any]] = lambda settings: {}
    # Lines for the summary at the end of a run.
    summary: Callable[[R], Iterable[str]] = lambda result: ()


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
    def representation(self) -> Sequence[Rows]:
        """What the map is made from: each block's kept cells."""
        return self["harmony" if "harmony" in self else "pca"].representation


@dataclass(frozen=True)
class Context(Results):
    """All that a stage may use. `context[STAGE]` is an upstream result."""

    runner: Runner
    inputs: Inputs
    # A local folder, not yet made, for unpacked archives. It stays until the run is cleaned.
    scratch: Path
