"""One Zarr v3 array in two files, written and read directly.

A run reads thousands of slices, and each call into the zarr library costs a millisecond or two.
The layout is therefore one that needs no library: a single shard of uncompressed chunks, each
followed by its CRC32C, so that any range of rows is one read at a known offset.
"""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Protocol, Self, TypeVar

import google_crc32c
import numpy as np

from cellsne.store.records import METADATA, Damaged, canonical
from cellsne.store.storage import Buffer

T = TypeVar("T")

CHUNK_BYTES = 128 * 1024
# The most that is asked of the storage at once.
BATCH_BYTES = 4 * 1024 * 1024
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

    @cached_property
    def is_text(self) -> bool:
        return self.dtype in _TEXT_KINDS

    @cached_property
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

    def batches(self, first: int, last: int) -> list[tuple[int, int]]:
        """A range of chunks, cut into those that are read or written at once."""
        step = max(BATCH_BYTES // self.chunk_bytes, 1) if last - first > 1 else 1
        return [(start, min(start + step, last)) for start in range(first, last, step)]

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


class Files(Protocol):
    """A `Storage`, or an `Archive` in it."""

    def read(self, name: str, start: int = 0) -> bytes: ...

    def read_into(self, name: str, start: int, buffers: Sequence[memoryview]) -> bool: ...


@dataclass
class Encoding:
    """An array as its files. Their pieces are made as they are asked for."""

    array: np.ndarray
    layout: Layout
    _checksums: bytes = b""

    def files(self) -> dict[str, Iterable[Buffer]]:
        data = {self.layout.file: self._shard()} if self.layout.chunks else {}
        return {**data, METADATA: [self.layout.metadata()]}

    def digest(self) -> int:
        """The checksum of the chunks' checksums, once all the pieces are made."""
        return google_crc32c.value(self._checksums)

    def _shard(self) -> Iterator[Buffer]:
        if self.layout.is_text:
            from numcodecs import VLenUTF8

            data = np.frombuffer(VLenUTF8().encode(self.array.astype(object).ravel()), np.uint8)
            size = len(data)
        else:
            data = np.ascontiguousarray(self.array, self.layout.dtype).reshape(-1).view(np.uint8)
            size = self.layout.chunk_bytes
        for first, last in self.layout.batches(0, self.layout.chunks):
            own = data[first * size : last * size]
            whole, rest = divmod(len(own), size)
            chunks = np.empty((last - first, size + CRC_BYTES), np.uint8)
            chunks[:whole, :size] = own[: whole * size].reshape(whole, size)
            chunks[whole:, :rest], chunks[whole:, rest:] = own[whole * size :], 0
            chunks[:, size:] = checksums = _checksums(chunks, size)
            self._checksums += checksums.tobytes()
            yield chunks.data.cast("B")
        yield self.layout.shard_index()


@dataclass(frozen=True)
class StoredArray:
    storage: Files
    path: str
    layout: Layout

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
        checksums = (self._chunks(*batch)[1] for batch in layout.batches(0, layout.chunks))
        if google_crc32c.value(b"".join(each.tobytes() for each in checksums)) != digest:
            raise self._damaged("it holds the data of another array")
        if layout.chunks and not layout.is_text:
            end = layout.chunks * (layout.chunk_bytes + CRC_BYTES)
            # From the last checksum on, so that the range is never empty.
            if self._fetch(layout.file, end - CRC_BYTES)[CRC_BYTES:] != layout.shard_index():
                raise self._damaged("its file has a wrong ending")

    def _read_text(self) -> np.ndarray:
        from numcodecs import VLenUTF8

        layout = self.layout
        text = VLenUTF8().decode(self._chunks(0, 1)[0][0]) if layout.chunks else np.empty(0, object)
        return text.reshape(layout.shape).astype(layout.dtype)

    def _chunks(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """A range of chunks, as checked rows of bytes, and their checksums."""
        layout = self.layout
        if layout.is_text:
            stored = np.frombuffer(self._fetch(layout.file), np.uint8)[None]
            if stored.size < CRC_BYTES:
                raise self._damaged("its data is cut short")
            chunks, checksums = stored[:, :-CRC_BYTES].copy(), stored[:, -CRC_BYTES:]
        else:
            chunks = np.empty((last - first, layout.chunk_bytes), np.uint8)
            checksums = np.empty((last - first, CRC_BYTES), np.uint8)
            for start, stop in layout.batches(first, last):
                own = slice(start - first, stop - first)
                offset = start * (layout.chunk_bytes + CRC_BYTES)
                self._fill(offset, _in_file_order(chunks[own], checksums[own]))
        if _checksums(chunks, chunks.shape[1]).tobytes() != checksums.tobytes():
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


def _checksums(chunks: np.ndarray, size: int) -> np.ndarray:
    """The checksum of the first `size` bytes of each row, as a row of `CRC_BYTES`."""
    checksums = np.empty(len(chunks), "<u4")
    # Merely reading a run's results should not import Numba.
    if chunks.size > CHUNK_BYTES // 2 and "numba" in sys.modules and (kernel := _checksum_kernel()):
        kernel(chunks, size, checksums)
    else:
        checksums[:] = [google_crc32c.value(chunk[:size]) for chunk in chunks]
    return checksums.view(np.uint8).reshape(-1, CRC_BYTES)


@cache
def _checksum_kernel() -> Callable[..., None] | None:
    from cellsne.kernels import checksums

    return checksums.crc32c if checksums.is_supported() else None


def _in_file_order(chunks: np.ndarray, checksums: np.ndarray) -> list[memoryview]:
    data, sums, size = chunks.data.cast("B"), checksums.data.cast("B"), chunks.shape[1]
    return [
        piece
        for n in range(len(chunks))
        for piece in (data[n * size : (n + 1) * size], sums[n * CRC_BYTES : (n + 1) * CRC_BYTES])
    ]
