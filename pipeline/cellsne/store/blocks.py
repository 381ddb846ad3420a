"""Stored blocks: Zarr groups whose record, written last, says that they are complete."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cellsne.core.records import Arrays
from cellsne.store.arrays import Layout, StoredArray
from cellsne.store.records import Damaged, read_record, write_record
from cellsne.store.storage import Storage

_SAFE_NAME = re.compile(r"\w[\w.+=-]*", re.ASCII)


def checked_name(name: str) -> str:
    """`name`, if it is one file name on any system. Names read from a folder are not trusted."""
    if not _SAFE_NAME.fullmatch(name):
        raise ValueError(f"{name!r} cannot name anything in a run folder")
    return name


@dataclass(frozen=True)
class StoredBlock:
    """A handle that is small enough to send to any worker."""

    storage: Storage
    path: str

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredBlock, (self.storage, self.path)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._array(name).read()

    def rows(self, name: str, start: int, stop: int) -> np.ndarray:
        return self._array(name).read(start, stop)

    def load(self) -> Arrays:
        return {name: self[name] for name in self._entries}

    def digests(self) -> dict[str, int]:
        return {name: entry["digest"] for name, entry in self._entries.items()}

    def write(self, arrays: Arrays) -> None:
        """Two workers may do this at once: each file appears whole, and both write the same."""
        entries = {}
        for name, value in arrays.items():
            array = np.asarray(value)
            layout = Layout.of(array)
            digest = StoredArray(self.storage, self._path_of(name), layout).write(array)
            entries[name] = {
                "dtype": layout.dtype,
                "shape": layout.shape,
                "chunk_rows": layout.chunk_rows,
                "digest": digest,
            }
        write_record(self.storage, self.path, {"arrays": entries})

    def damage(self) -> Damaged | None:
        """What is wrong with the block, after reading all of it. None if it is whole."""
        # A handle of its own, so that a record read before a repair is not remembered.
        fresh = StoredBlock(self.storage, self.path)
        try:
            for name, digest in fresh.digests().items():
                fresh._array(name).check(digest)
        except Damaged as damage:
            return damage
        return None

    @cached_property
    def _entries(self) -> dict[str, Any]:
        try:
            return read_record(self.storage, self.path)["arrays"]
        except FileNotFoundError:
            raise Damaged(f"{self.storage}/{self.path}", "the block is missing") from None

    @cached_property
    def _arrays(self) -> dict[str, StoredArray]:
        return {}

    def _array(self, name: str) -> StoredArray:
        if name not in self._arrays:
            entry = self._entries[name]
            layout = Layout(entry["dtype"], tuple(entry["shape"]), entry["chunk_rows"])
            self._arrays[name] = StoredArray(self.storage, self._path_of(name), layout)
        return self._arrays[name]

    def _path_of(self, name: str) -> str:
        return f"{self.path}/{checked_name(name.replace('/', '.'))}"


class StoredBlocks(Sequence[StoredBlock]):
    """The blocks of one step. It pickles to the same few bytes however many there are."""

    def __init__(self, storage: Storage, path: str, length: int) -> None:
        self.storage = storage
        self.path = path
        self._length = length
        self._handles: dict[int, StoredBlock] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredBlocks, (self.storage, self.path, self._length)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._length)[index]
        if isinstance(chosen, range):
            return [self[i] for i in chosen]
        if chosen not in self._handles:
            self._handles[chosen] = StoredBlock(self.storage, f"{self.path}/{chosen}")
        return self._handles[chosen]
