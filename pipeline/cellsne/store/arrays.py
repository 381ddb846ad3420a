"""One Zarr v3 array in two files, written and read directly.

A run reads thousands of slices, and each call into the zarr library costs a millisecond or two.
The layout is therefore one that needs no library: a single shard of uncompressed chunks, each
followed by its CRC32C, so that any range of rows is one read at a known offset.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import google_crc32c
import numpy as np

from cellsne.store.records import METADATA, Damaged, canonical
from cellsne.store.storage import Storage

T = TypeVar("T")

CHUNK_BYTES = 128 * 1024
# The most that is asked of the storage at once.
READ_BYTES = 16 * 1024 * 1024
CRC_BYTES = 4
_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}
_CRC32C = {"name": "crc32c"}
# Text is stored alike, and comes back as the kind of NumPy array that it was.
_TEXT_KINDS = ("U", "O", "T")


@dataclass(frozen=True)
class Layout:
    """Where an array's rows lie in its file."""

    dtype: str
    shape: tuple[int, ...]
    chunk_rows: int

    @classmethod
    def of(cls, array: np.ndarray) -> Self:
        rows = max(len(array), 1) if array.ndim else 1
        if array.dtype.kind in _TEXT_KINDS:
            return cls(array.dtype.kind, array.shape, rows)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"an array of {array.dtype} cannot be stored")
        # Chunks of nearly equal size leave next to no padding in the last.
        chunks = max(math.ceil(array.nbytes / CHUNK_BYTES), 1)
        return cls(array.dtype.name, array.shape, math.ceil(rows / chunks))

    @property
    def is_text(self) -> bool:
        return self.dtype in _TEXT_KINDS

    @property
    def rows(self) -> int:
        return self.shape[0] if self.shape else 1

    @cached_property
    def chunks(self) -> int:
        return math.ceil(self.rows / self.chunk_rows) if math.prod(self.shape) else 0

    @cached_property
    def chunk_bytes(self) -> int:
        return self.chunk_rows * math.prod(self.shape[1:]) * np.dtype(self.dtype).itemsize

    @cached_property
    def file(self) -> str:
        return ".".join(["c"] + ["0"] * len(self.shape))

    def shard_index(self) -> bytes:
        if self.chunks <= 1:
            return b""
        size = self.chunk_bytes + CRC_BYTES
        index = np.column_stack([np.arange(self.chunks) * size, np.full(self.chunks, size)])
        packed = index.astype("<u8").tobytes()
        return packed + google_crc32c.value(packed).to_bytes(CRC_BYTES, "little")

    def metadata(self) -> bytes:
        chunk = [self.chunk_rows, *(max(n, 1) for n in self.shape[1:])][: len(self.shape)]
        codecs: list[Any] = [
            {"name": "vlen-utf8", "configuration": {}} if self.is_text else _LITTLE_ENDIAN,
            _CRC32C,
        ]
        if self.chunks > 1:
            sharding = {
                "chunk_shape": chunk,
                "codecs": codecs,
                "index_codecs": [_LITTLE_ENDIAN, _CRC32C],
                "index_location": "end",
            }
            codecs = [{"name": "sharding_indexed", "configuration": sharding}]
            chunk = [self.chunks * self.chunk_rows, *chunk[1:]]
        return canonical(
            {
                "zarr_format": 3,
                "node_type": "array",
                "shape": self.shape,
                "data_type": "string" if self.is_text else self.dtype,
                "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
                "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
                "fill_value": "" if self.is_text else np.zeros((), self.dtype).item(),
                "codecs": codecs,
            }
        )


@dataclass(frozen=True)
class StoredArray:
    storage: Storage
    path: str
    layout: Layout

    def write(self, array: np.ndarray) -> int:
        """Store the array. Returns its digest: the checksum of its chunks' checksums."""
        checksums = b""
        if self.layout.chunks:
            runs = [(chunks, _checksums(chunks)) for chunks in self._encode(array)]
            pieces = [piece for run in runs for piece in _in_file_order(*run)]
            index = self.layout.shard_index()
            self.storage.write(f"{self.path}/{self.layout.file}", [*pieces, index])
            checksums = b"".join(sums.tobytes() for _, sums in runs)
        self.storage.write(f"{self.path}/{METADATA}", [self.layout.metadata()])
        return google_crc32c.value(checksums)

    def read(self, start: int | None = None, stop: int | None = None) -> np.ndarray:
        """A range of rows, as a slice would give it."""
        layout = self.layout
        if layout.is_text:
            text = self._read_text()
            return text[start:stop] if layout.shape else text
        start, stop, _ = slice(start, stop).indices(layout.rows)
        if stop <= start or not layout.chunks:
            return np.empty((max(stop - start, 0), *layout.shape[1:]), layout.dtype)
        first, skip = divmod(start, layout.chunk_rows)
        chunks = self._chunks(first, math.ceil(stop / layout.chunk_rows))[0]
        rows = chunks.view(layout.dtype).reshape(-1, *layout.shape[1:])[skip : skip + stop - start]
        # A small view would keep its chunks alive.
        rows = rows.copy() if 2 * rows.nbytes < chunks.nbytes else rows
        return rows if layout.shape else rows.reshape(())

    def check(self, digest: int) -> None:
        """Raise Damaged unless every byte of both files is as it was written."""
        layout = self.layout
        if self._fetch(METADATA) != layout.metadata():
            raise self._damaged("its metadata is damaged")
        checksums = (self._chunks(*batch)[1] for batch in self._batches(0, layout.chunks))
        if google_crc32c.value(b"".join(each.tobytes() for each in checksums)) != digest:
            raise self._damaged("it holds the data of another array")
        if layout.chunks > 1:
            end = layout.chunks * (layout.chunk_bytes + CRC_BYTES)
            if self._fetch(layout.file, end) != layout.shard_index():
                raise self._damaged("its index is damaged")

    def _encode(self, array: np.ndarray) -> Iterator[np.ndarray]:
        """The chunks, as the rows of one or two arrays of bytes."""
        if self.layout.is_text:
            from numcodecs import VLenUTF8

            yield np.frombuffer(VLenUTF8().encode(array.astype(object).ravel()), np.uint8)[None]
            return
        data = np.ascontiguousarray(array, self.layout.dtype).reshape(-1).view(np.uint8)
        size = self.layout.chunk_bytes
        whole, rest = divmod(len(data), size)
        yield data[: whole * size].reshape(whole, size)
        if rest:
            yield np.concatenate([data[-rest:], np.zeros(size - rest, np.uint8)])[None]

    def _read_text(self) -> np.ndarray:
        from numcodecs import VLenUTF8

        layout = self.layout
        text = VLenUTF8().decode(self._chunks(0, 1)[0][0]) if layout.chunks else np.empty(0, object)
        return text.reshape(layout.shape).astype(layout.dtype)

    def _batches(self, first: int, last: int) -> list[tuple[int, int]]:
        step = max(READ_BYTES // self.layout.chunk_bytes, 1) if last - first > 1 else 1
        return [(start, min(start + step, last)) for start in range(first, last, step)]

    def _chunks(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """A range of chunks, as checked rows of bytes, and their checksums."""
        layout = self.layout
        if layout.chunks == 1:
            stored = np.frombuffer(self._fetch(layout.file), np.uint8)[None]
            if stored.size < CRC_BYTES + (0 if layout.is_text else layout.chunk_bytes):
                raise self._damaged("its data is cut short")
            chunks, checksums = stored[:, :-CRC_BYTES].copy(), stored[:, -CRC_BYTES:]
        else:
            chunks = np.empty((last - first, layout.chunk_bytes), np.uint8)
            checksums = np.empty((last - first, CRC_BYTES), np.uint8)
            for start, stop in self._batches(first, last):
                own = slice(start - first, stop - first)
                offset = start * (layout.chunk_bytes + CRC_BYTES)
                self._fill(offset, _in_file_order(chunks[own], checksums[own]))
        if _checksums(chunks).tobytes() != checksums.tobytes():
            raise self._damaged("its data fails the checksum")
        return chunks, checksums

    def _fill(self, offset: int, buffers: list[memoryview]) -> None:
        if not self._using(self.layout.file, self.storage.read_into, offset, buffers):
            raise self._damaged("its data is cut short")

    def _fetch(self, file: str, start: int = 0) -> bytes:
        return self._using(file, self.storage.read, start)

    def _using(self, file: str, read: Callable[..., T], *args: Any) -> T:
        try:
            return read(f"{self.path}/{file}", *args)
        except FileNotFoundError:
            raise self._damaged(f"its file {file} is missing") from None

    def _damaged(self, problem: str) -> Damaged:
        return Damaged(f"{self.storage}/{self.path}", problem)


def _checksums(chunks: np.ndarray) -> np.ndarray:
    """The checksum of each row of bytes, as a row of `CRC_BYTES`."""
    # The library holds the GIL, but takes 1.5% of a run. A kernel that did not saved only 0.3%.
    checksums = np.array([google_crc32c.value(chunk) for chunk in chunks], "<u4")
    return checksums.view(np.uint8).reshape(-1, CRC_BYTES)


def _in_file_order(chunks: np.ndarray, checksums: np.ndarray) -> list[memoryview]:
    data, sums, size = chunks.data.cast("B"), checksums.data.cast("B"), chunks.shape[1]
    return [
        piece
        for n in range(len(chunks))
        for piece in (data[n * size : (n + 1) * size], sums[n * CRC_BYTES : (n + 1) * CRC_BYTES])
    ]
