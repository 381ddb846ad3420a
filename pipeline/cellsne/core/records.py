"""Blocks of named arrays, and the typed records through which they are written and read."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field, dataclass
from typing import Any, Protocol, Self, TypeVar, dataclass_transform

import numpy as np

Arrays = Mapping[str, np.ndarray]
R = TypeVar("R", bound="Record")

# The default of an array that a record may lack.
OPTIONAL: Any = None


class Block(Protocol):
    """Arrays by their stored names. A stored block is a small handle that reads when asked."""

    def __getitem__(self, name: str) -> np.ndarray:
        """The whole array. Callers must not write to it."""

    def rows(self, name: str, start: int, stop: int) -> np.ndarray:
        """A slice along the first axis, without reading the rest."""

    def load(self) -> Arrays:
        """Every array."""


@dataclass(frozen=True)
class MemoryBlock:
    arrays: Arrays

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def rows(self, name: str, start: int, stop: int) -> np.ndarray:
        return self.arrays[name][start:stop]

    def load(self) -> Arrays:
        return self.arrays


@dataclass(frozen=True)
class _Array:
    stored_name: str

    def __get__(self, record: "Record | None", kind: type) -> Any:
        return self if record is None else record.block[self.stored_name]


@dataclass_transform(kw_only_default=True, eq_default=False)
class Record:
    """One task's result. A subclass declares its arrays as annotations, as a dataclass would.

    Each access to an array of a stored record reads it. Arrays whose names depend on the data are
    added by `with_arrays` and read from `block`.
    """

    def __init_subclass__(cls) -> None:
        for name in inspect.get_annotations(cls):
            given = vars(cls).get(name)
            stored = given.metadata["stored_as"] if isinstance(given, Field) else name
            setattr(cls, name, _Array(stored))

    def __init__(self, **arrays: np.ndarray) -> None:
        kind = type(self)
        self.block: Block = MemoryBlock(
            {getattr(kind, name).stored_name: a for name, a in arrays.items() if a is not None}
        )

    @classmethod
    def of(cls, block: Any) -> Self:
        record = cls.__new__(cls)
        record.block = block
        return record

    def updated(self, **arrays: np.ndarray) -> Self:
        return self.with_arrays(type(self)(**arrays).block.load())

    def with_arrays(self, arrays: Arrays) -> Self:
        return self.of(MemoryBlock({**self.block.load(), **arrays}))

    def rows(self, start: int, stop: int) -> Self:
        """A view in which each array is sliced, so that only those rows are read."""
        return self.of(_View(lambda name: self.block.rows(name, start, stop)))


@dataclass(frozen=True)
class _View:
    read: Callable[[str], np.ndarray]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.read(name)


def join(records: Sequence[R]) -> R:
    """A view in which each array is that of every record, end to end."""
    return records[0].of(_View(lambda name: np.concatenate([r.block[name] for r in records])))


@dataclass(frozen=True)
class Records(Sequence[R]):
    """The blocks of one step, read as one kind of record."""

    kind: type[R]
    blocks: Sequence[Block]

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, index: Any) -> Any:
        found = self.blocks[index]
        return Records(self.kind, found) if isinstance(index, slice) else self.kind.of(found)


class Rows(Record):
    """Some cells of a dense representation."""

    x: np.ndarray  # float32 (cells, dims)


def take_rows(blocks: Sequence[Rows], rows: np.ndarray) -> np.ndarray:
    """Ascending rows of the blocks, reading one block at a time."""
    taken, first = [], 0
    for block in blocks:
        x = block.x
        low, high = np.searchsorted(rows, [first, first + len(x)])
        taken.append(x[rows[low:high] - first])
        first += len(x)
    return np.concatenate(taken)
