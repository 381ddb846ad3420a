"""The contract between an algorithm cut into blocks and whatever runs it.

An algorithm is written once, as steps of pure tasks that each return a `Record`. `InMemory` runs
them on threads for the estimators; the stage runner runs them through Dask and stores each result.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

from cellsne.core.records import Arrays, Block, MemoryBlock, R, Record

Producer = Callable[[frozenset[int]], Iterator[Arrays | None]]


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
    """Runs named steps. Arguments are small or are records.

    A task is a module-level function, whose return annotation names the record that is stored.
    """

    def map(self, step: str, task: Callable[..., R], count: int, *args: Any) -> Sequence[R]:
        """`task(index, *args)` for each index below `count`, on one thread each."""

    def once(self, step: str, task: Callable[..., R], *args: Any) -> R:
        """`task(*args)`, on one thread."""

    def run_exclusive(self, step: str, task: Callable[..., R], *args: Any) -> R:
        """`task(workspace, *args)`, with all the cores of one machine."""

    def stream(self, step: str, produce: Producer) -> Sequence[Block]:
        """Blocks made in order on the driver, their number known only at the end.

        `produce(done)` may yield None in place of a block whose index is in `done`.
        """

    def map_keyed(
        self,
        step: str,
        keys: Sequence[str],
        task: Callable[..., Iterable[Record]],
        *args: Any,
        can_run: Callable[[int], bool] | None = None,
    ) -> list[Sequence[Block]]:
        """The blocks that `task(index, *args)` yields, for each key.

        A key is a hash of all that its task reads, so what an earlier run of the stage made for it
        is taken over. A task that a worker cannot run, by `can_run(index)`, runs on the driver.
        """


@dataclass(frozen=True)
class InMemory:
    """A runner, and its own workspace, that uses local threads and stores nothing."""

    threads: int = 1

    def map(self, step: str, task: Callable[..., R], count: int, *args: Any) -> Sequence[R]:
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(lambda index: task(index, *args), range(count)))

    def once(self, step: str, task: Callable[..., R], *args: Any) -> R:
        return task(*args)

    def run_exclusive(self, step: str, task: Callable[..., R], *args: Any) -> R:
        return task(self, *args)

    def stream(self, step: str, produce: Producer) -> Sequence[Block]:
        return [MemoryBlock(arrays) for arrays in produce(frozenset()) if arrays is not None]

    def map_keyed(
        self,
        step: str,
        keys: Sequence[str],
        task: Callable[..., Iterable[Record]],
        *args: Any,
        can_run: Callable[[int], bool] | None = None,
    ) -> list[Sequence[Block]]:
        def blocks(index: int) -> Sequence[Block]:
            return [record.block for record in task(index, *args)]

        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(blocks, range(len(keys))))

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

    def map(self, step: str, task: Callable[..., R], count: int, *args: Any) -> Sequence[R]:
        return self.runner.map(self.prefix + step, task, count, *args)

    def once(self, step: str, task: Callable[..., R], *args: Any) -> R:
        return self.runner.once(self.prefix + step, task, *args)

    def run_exclusive(self, step: str, task: Callable[..., R], *args: Any) -> R:
        return self.runner.run_exclusive(self.prefix + step, task, *args)

    def stream(self, step: str, produce: Producer) -> Sequence[Block]:
        return self.runner.stream(self.prefix + step, produce)

    def map_keyed(self, step: str, *args: Any, **options: Any) -> list[Sequence[Block]]:
        return self.runner.map_keyed(self.prefix + step, *args, **options)
