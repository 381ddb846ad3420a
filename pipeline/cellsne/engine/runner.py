"""The one stage runner: it plans a step's blocks, publishes each, and skips the whole ones."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, get_type_hints

from cellsne.core.blocks import Producer
from cellsne.core.records import Arrays, Block, R, Record, Records
from cellsne.execution.executor import Advance, Executor, Threads
from cellsne.store.blocks import StoredBlock, StoredBlocks, block_numbers, checked_name
from cellsne.store.checkpoints import SUFFIX, Checkpoints
from cellsne.store.records import find_record, write_record
from cellsne.store.storage import Storage

Task = Callable[..., Record]
# Clusters limit the number of files, so a step of this many blocks has one file for each.
ZIPPED_FROM = 16


@dataclass
class StageRunner:
    """A `blocks.Runner` that keeps the steps of one stage in the folder `path`."""

    storage: Storage
    path: str
    executor: Executor = field(default_factory=lambda: Threads(1))
    progress: Callable[[str, int, int], None] = lambda step, done, total: None
    # The number of blocks in each step so far, and how many of them all had to be computed.
    steps: dict[str, int] = field(default_factory=dict)
    computed: int = 0

    def map(self, step: str, task: Callable[..., R], count: int, *args: Any) -> Records[R]:
        return Records(_record_of(task), self._each(step, task, count, *args))

    def _each(self, step: str, task: Task, count: int, *args: Any) -> StoredBlocks:
        blocks, done = self._plan(step, count), 0

        def note(was_computed: bool) -> None:
            nonlocal done
            done += 1
            self.computed += was_computed
            self.progress(step, done, count)

        self.progress(step, 0, count)
        self.executor.begin_step(step)
        self.executor.each(_BlockJob(blocks, task, args), range(count), note)
        return blocks

    def once(self, step: str, task: Callable[..., R], *args: Any) -> R:
        return _record_of(task).of(self._each(step, _without_index, 1, task, *args)[0])

    def run_exclusive(self, step: str, task: Callable[..., R], *args: Any) -> R:
        blocks = self._plan(step, 1)
        checkpoints = Checkpoints(self.storage, blocks.path + SUFFIX)
        if blocks[0].damage():
            job = _ExclusiveJob(blocks[0], checkpoints, task, args)
            self.executor.begin_step(step)
            self.executor.run_exclusive(job, lambda done, total: self.progress(step, done, total))
            self.computed += 1
        checkpoints.keep_newest()
        return _record_of(task).of(blocks[0])

    def stream(self, step: str, produce: Producer) -> StoredBlocks:
        path = f"{self.path}/{_folder_name(step)}"
        found = block_numbers(self.storage, path)
        whole = self.whole(StoredBlocks(self.storage, path, max(found, default=-1) + 1))
        count = (find_record(self.storage, path) or {}).get("blocks")
        if count is None or not whole.issuperset(range(count)):
            count = 0
            for arrays in produce(whole):
                if arrays is not None:
                    StoredBlock(self.storage, f"{path}/{count}").write(arrays, zipped=count > 0)
                    self.computed += 1
                count += 1
                self.progress(step, count, 0)
        return self._plan(step, count)

    def map_keyed(
        self,
        step: str,
        keys: Sequence[str],
        task: Callable[..., Iterable[Record]],
        *args: Any,
        can_run: Callable[[int], bool] | None = None,
    ) -> list[Sequence[Block]]:
        """Each key has a step of its own. Of equal keys, the first is computed."""
        names = [_folder_name(f"{step}-{key}") for key in keys]
        firsts = sorted({name: index for index, name in reversed(list(enumerate(names)))}.values())
        job = _KeyedJob(self.storage, self.path, names, self._elsewhere(), task, args, can_run)
        counts: dict[str, int] = {}

        def note(outcome: tuple[int, int, bool] | None) -> None:
            if outcome is not None:
                index, count, was_computed = outcome
                counts[names[index]] = count
                self.computed += was_computed
                self.progress(step, len(counts), len(firsts))

        self.progress(step, 0, len(firsts))
        self.executor.begin_step(step)
        self.executor.each(job, firsts, note)
        for index in (index for index in firsts if names[index] not in counts):
            note(replace(job, can_run=None)(index))
        self.steps |= {name: counts[name] for name in names}
        return [StoredBlocks(self.storage, f"{self.path}/{name}", counts[name]) for name in names]

    def _elsewhere(self) -> dict[str, str]:
        """For each step's name, another folder of the same stage that has the step."""
        parent, _, own = self.path.rpartition("/")
        stage = own.partition("-")[0]
        others = [
            f for f in self.storage.children(parent) if f.startswith(f"{stage}-") and f != own
        ]
        paths = [f"{parent}/{folder}" for folder in others]
        return {step: path for path in paths for step in self.storage.children(path)}

    def whole(self, blocks: StoredBlocks) -> frozenset[int]:
        """The indices of the blocks that pass every check."""
        passed: list[int | None] = []
        self.executor.begin_step("check")
        self.executor.each(_CheckJob(blocks), range(len(blocks)), passed.append)
        return frozenset(index for index in passed if index is not None)

    def _plan(self, step: str, count: int) -> StoredBlocks:
        name = _folder_name(step)
        if name in self.steps:
            raise RuntimeError(f"the step {step!r} was issued twice in {self.path}")
        self.steps[name] = int(count)
        blocks = StoredBlocks(self.storage, f"{self.path}/{name}", int(count))
        record = {"blocks": len(blocks)}
        if find_record(self.storage, blocks.path) != record:
            write_record(self.storage, blocks.path, record)
        return blocks


def _record_of(task: Callable[..., R]) -> type[R]:
    return get_type_hints(task)["return"]


def _folder_name(step: str) -> str:
    return checked_name(step.replace("/", ".").replace(" ", "-"))


def _without_index(index: int, task: Task, *args: Any) -> Record:
    return task(*args)


@dataclass(frozen=True)
class _BlockJob:
    """Checks a block where the task runs, so that resuming is as parallel as computing."""

    blocks: StoredBlocks
    task: Task
    args: tuple[Any, ...]

    def __call__(self, index: int) -> bool:
        if self.blocks[index].damage() is None:
            return False
        arrays = self.task(index, *self.args).block.load()
        self.blocks[index].write(arrays, zipped=len(self.blocks) >= ZIPPED_FROM)
        return True


@dataclass(frozen=True)
class _KeyedJob:
    """Gives its index, the number of its blocks, and whether they had to be computed."""

    storage: Storage
    path: str
    steps: list[str]
    elsewhere: dict[str, str]
    task: Callable[..., Iterable[Record]]
    args: tuple[Any, ...]
    can_run: Callable[[int], bool] | None

    def __call__(self, index: int) -> tuple[int, int, bool] | None:
        step = self.steps[index]
        path = f"{self.path}/{step}"
        if (count := self._count_if_whole(path)) is not None:
            return index, count, False
        earlier = f"{self.elsewhere[step]}/{step}" if step in self.elsewhere else None
        if earlier and (count := self._count_if_whole(earlier)) is not None:
            self.storage.copy_folder(earlier, path)
            return index, count, False
        if self.can_run and not self.can_run(index):
            return None
        count = 0
        for count, record in enumerate(self.task(index, *self.args), 1):
            StoredBlock(self.storage, f"{path}/{count - 1}").write(record.block.load(), zipped=True)
        write_record(self.storage, path, {"blocks": count})
        return index, count, True

    def _count_if_whole(self, path: str) -> int | None:
        count = (find_record(self.storage, path) or {}).get("blocks")
        if count is None or any(
            block.damage() for block in StoredBlocks(self.storage, path, count)
        ):
            return None
        return count


@dataclass(frozen=True)
class _CheckJob:
    blocks: StoredBlocks

    def __call__(self, index: int) -> int | None:
        return None if self.blocks[index].damage() else index


@dataclass(frozen=True)
class _ExclusiveJob:
    block: StoredBlock
    checkpoints: Checkpoints
    task: Task
    args: tuple[Any, ...]

    def __call__(self, threads: int, advance: Advance) -> None:
        workspace = _Workspace(threads, self.checkpoints.save, self.checkpoints.restore, advance)
        self.block.write(self.task(workspace, *self.args).block.load())


@dataclass(frozen=True)
class _Workspace:
    threads: int
    save: Callable[[int, Arrays], None]
    restore: Callable[[], Arrays | None]
    advance: Advance
