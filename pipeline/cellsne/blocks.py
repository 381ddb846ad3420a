"""The contract between an algorithm cut into blocks and whatever runs it.

An algorithm is written once, as steps of pure tasks that return named arrays. `InMemory` runs
them on threads for the estimators; the stage runner runs them through Dask and stores each result.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

Arrays = Mapping[str, np.ndarray]
Task = Callable[..., Arrays]
Producer = Callable[[frozenset[int]], Iterator[Arrays | None]]


class Block(Protocol):
    """One task's result. A stored block is a small handle that reads when asked."""

    def __getitem__(self, name: str) -> np.ndarray:
        """The whole array. Callers must not write to it."""

    def rows(self, name: str, start: int, stop: int) -> np.ndarray:
        """A slice along the first axis, without reading the rest."""


Blocks = Sequence[Block]


class CheckpointStore(Protocol):
    """Keeps the checkpoints of one long task."""

    def save(self, step: int, state: Arrays) -> None:
        """Keep a checkpoint."""

    def restore(self) -> Arrays | None:
        """The newest whole checkpoint, if there is one."""


class Workspace(CheckpointStore, Protocol):
    """What a long task that has a machine to itself may use."""

    @property
    def threads(self) -> int: ...

    def advance(self, done: int, total: int) -> None:
        """Report progress. Raises if the run was asked to stop."""


class Runner(Protocol):
    """Runs named steps. Tasks are module-level functions; arguments are small or are blocks."""

    def map(self, step: str, task: Task, count: int, *args: Any) -> Blocks:
        """`task(index, *args)` for each index below `count`, on one thread each."""

    def once(self, step: str, task: Task, *args: Any) -> Block:
        """`task(*args)`, on one thread."""

    def run_exclusive(self, step: str, task: Task, *args: Any) -> Block:
        """`task(workspace, *args)`, with all the cores of one machine."""

    def stream(self, step: str, produce: Producer) -> Blocks:
        """Blocks made in order on the driver, their number known only at the end.

        `produce(done)` may yield None in place of a block whose index is in `done`.
        """


def join(blocks: Blocks, name: str) -> np.ndarray:
    """One array from every block, end to end."""
    return np.concatenate([block[name] for block in blocks])


@dataclass(frozen=True)
class MemoryBlock:
    """A block that lives in memory."""

    arrays: Arrays

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def rows(self, name: str, start: int, stop: int) -> np.ndarray:
        return self.arrays[name][start:stop]


@dataclass(frozen=True)
class InMemory:
    """A runner, and its own workspace, that uses local threads and stores nothing."""

    threads: int = 1

    def map(self, step: str, task: Task, count: int, *args: Any) -> Blocks:
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(lambda index: MemoryBlock(task(index, *args)), range(count)))

    def once(self, step: str, task: Task, *args: Any) -> Block:
        return MemoryBlock(task(*args))

    def run_exclusive(self, step: str, task: Task, *args: Any) -> Block:
        return MemoryBlock(task(self, *args))

    def stream(self, step: str, produce: Producer) -> Blocks:
        return [MemoryBlock(arrays) for arrays in produce(frozenset()) if arrays is not None]

    def save(self, step: int, state: Arrays) -> None:
        pass

    def restore(self) -> Arrays | None:
        return None

    def advance(self, done: int, total: int) -> None:
        pass


@dataclass(frozen=True)
class Prefixed:
    """A runner whose step names start with `prefix`, so that an algorithm can be run twice."""

    runner: Runner
    prefix: str

    def map(self, step: str, task: Task, count: int, *args: Any) -> Blocks:
        return self.runner.map(self.prefix + step, task, count, *args)

    def once(self, step: str, task: Task, *args: Any) -> Block:
        return self.runner.once(self.prefix + step, task, *args)

    def run_exclusive(self, step: str, task: Task, *args: Any) -> Block:
        return self.runner.run_exclusive(self.prefix + step, task, *args)

    def stream(self, step: str, produce: Producer) -> Blocks:
        return self.runner.stream(self.prefix + step, produce)
