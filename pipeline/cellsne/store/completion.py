"""The record that a stage has finished: its result, its steps and what it cost."""

from dataclasses import asdict, dataclass
from typing import Any, Self, TypeVar

from cellsne.store.blocks import StoredBlocks, checked_name
from cellsne.store.manifest import STAGES
from cellsne.store.records import find_record, write_record
from cellsne.store.results import decode
from cellsne.store.storage import Storage

R = TypeVar("R")


@dataclass(frozen=True)
class Cost:
    seconds: float
    # Peak bytes of the driver and the workers together, and bytes stored.
    memory: int
    disk: int


def stage_path(folder: str) -> str:
    return f"{STAGES}/{checked_name(folder)}"


@dataclass(frozen=True)
class Completion:
    result: Any
    # The number of blocks in each step.
    steps: dict[str, int]
    cost: Cost
    # The steps that the result does not refer to have been deleted.
    cleaned: bool = False

    @classmethod
    def find(cls, storage: Storage, folder: str) -> Self | None:
        record = find_record(storage, stage_path(folder))
        if not record:
            return None
        return cls(record["result"], record["steps"], Cost(**record["cost"]), record["cleaned"])

    def write(self, storage: Storage, folder: str) -> None:
        write_record(storage, stage_path(folder), asdict(self))

    def blocks(self, storage: Storage, folder: str) -> list[StoredBlocks]:
        return [
            StoredBlocks(storage, f"{stage_path(folder)}/{checked_name(step)}", count)
            for step, count in self.steps.items()
        ]


def find_result(storage: Storage, folder: str, kind: type[R]) -> R | None:
    """The result of the stage in `folder`, if it has finished."""
    completion = Completion.find(storage, folder)
    return None if completion is None else decode(completion.result, kind, storage)
