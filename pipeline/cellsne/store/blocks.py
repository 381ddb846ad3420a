"""Stored blocks: Zarr groups, each a zip file or a folder.

A folder's record is written last, and says that the block is complete.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cellsne.core.records import Arrays
from cellsne.store.archive import SUFFIX, Archive, write_archive
from cellsne.store.arrays import Encoding, Layout, StoredArray
from cellsne.store.records import METADATA, Damaged, read_record, write_record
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

    def write(self, arrays: Arrays, *, zipped: bool = False) -> None:
        """Two workers may do this at once: each file appears whole, and both write the same.

        A step must always be written the same way, or else zipped.
        """
        entries, members = {}, {}
        for name, value in arrays.items():
            layout = Layout.of(array := np.asarray(value))
            encoding = Encoding(array, layout)
            for file, pieces in encoding.files().items():
                if zipped:
                    members[f"{_folder_of(name)}/{file}"] = list(pieces)
                else:
                    self.storage.write(f"{self.path}/{_folder_of(name)}/{file}", pieces)
            entries[name] = {
                "dtype": layout.dtype,
                "shape": layout.shape,
                "chunk_rows": layout.chunk_rows,
                "digest": encoding.digest(),
            }
        if zipped:
            write_archive(self.storage, self.path, {"arrays": entries}, members)
        else:
            write_record(self.storage, self.path, {"arrays": entries})

    def exists(self) -> bool:
        """Whether the block claims to be complete."""
        return any(self.storage.exists(self.path + end) for end in (SUFFIX, f"/{METADATA}"))

    def damage(self) -> Damaged | None:
        """What is wrong with the block, after reading all of it. None if it is whole."""
        # A handle of its own, so that a record read before a repair is not remembered.
        fresh = StoredBlock(self.storage, self.path)
        try:
            for name, digest in fresh.digests().items():
                fresh._array(name).check(digest)
            if fresh._archive:
                fresh._archive.check()
        except Damaged as damage:
            return damage
        return None

    @cached_property
    def _opened(self) -> tuple[Archive | None, dict[str, Any]]:
        """An archive comes first, since it may be the repair of an earlier release's folder."""
        with suppress(FileNotFoundError):
            archive = Archive.open(self.storage, self.path)
            return archive, archive.record["arrays"]
        try:
            return None, read_record(self.storage, self.path)["arrays"]
        except FileNotFoundError:
            raise Damaged(f"{self.storage}/{self.path}", "the block is missing") from None

    @property
    def _archive(self) -> Archive | None:
        return self._opened[0]

    @property
    def _entries(self) -> dict[str, Any]:
        return self._opened[1]

    @cached_property
    def _arrays(self) -> dict[str, StoredArray]:
        return {}

    def _array(self, name: str) -> StoredArray:
        if name not in self._arrays:
            entry = self._entries[name]
            layout = Layout(entry["dtype"], tuple(entry["shape"]), entry["chunk_rows"])
            path = f"{self.path}/{_folder_of(name)}"
            self._arrays[name] = StoredArray(self._archive or self.storage, path, layout)
        return self._arrays[name]


def _folder_of(array: str) -> str:
    return checked_name(array.replace("/", "."))


def block_numbers(storage: Storage, step: str) -> list[int]:
    """The blocks that a step has begun to write."""
    names = (name.removesuffix(SUFFIX) for name in storage.children(step))
    return sorted({int(name) for name in names if name.isdecimal()})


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
