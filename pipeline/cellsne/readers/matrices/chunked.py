"""A Dask array, whose chunks are computed once and then read from where they were stored."""

from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from xxhash import xxh3_128

from cellsne.core.records import Records
from cellsne.core.sparse import Csr, SparseRows, narrow, stack
from cellsne.errors import InputError
from cellsne.readers.matrices.sparse import from_dense


def is_dask(array: object) -> bool:
    return hasattr(array, "to_delayed") and hasattr(array, "chunks")


def chunks_of(array: Any) -> list[Any]:
    """Each chunk as a delayed value, row after row of chunks."""
    # Optimising would drop the futures of a persisted array, which tell what cluster holds it.
    return array.to_delayed(optimize_graph=False).ravel().tolist()


def as_rows(chunk: Any) -> SparseRows:
    """A computed chunk, dense or sparse, in few bytes. It is yet to be cleaned."""
    if hasattr(chunk, "tocsr"):
        # SciPy's conversion trusts the indices, and writes where they point.
        if chunk.format == "csc" and chunk.nnz and chunk.indices.max() >= chunk.shape[0]:
            raise InputError(
                "The Dask array has a value for a cell index that is out of range.",
                "Write the matrix again from its source.",
            )
        rows = Csr.of(chunk.tocsr())
    elif 0 in chunk.shape:
        rows = Csr(np.zeros(len(chunk) + 1, np.int64), np.empty(0, "i4"), np.empty(0, "f4"))
    else:
        rows = from_dense(np.asarray(chunk), 0, len(chunk))
    with np.errstate(over="ignore"):
        data = rows.data.astype(np.float32, copy=False)
    return SparseRows(indptr=rows.indptr, indices=narrow(rows.indices), data=narrow(data))


def digest_rows(rows: SparseRows) -> bytes:
    digest = xxh3_128()
    for array in (rows.indptr, rows.indices, rows.data):
        digest.update(f"{array.dtype} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def digest_chunks(array: Any, digests: Iterable[bytes]) -> bytes:
    return xxh3_128(str(array.chunks).encode() + b"".join(digests)).digest()


def digest_dask(array: Any) -> bytes:
    """What `StoredChunks.digest` would be, from one pass on Dask's current scheduler."""
    from dask import compute, delayed

    digests = (delayed(_digest_chunk)(chunk) for chunk in chunks_of(array))
    return digest_chunks(array, compute(*digests))


def _digest_chunk(chunk: Any) -> bytes:
    return digest_rows(as_rows(chunk))


@dataclass(frozen=True)
class StoredChunks:
    """The computed chunks of a Dask array. It holds no data, so it can be sent to any worker."""

    # The heights and the widths of the chunks.
    chunks: tuple[Sequence[int], Sequence[int]]
    # What `as_rows` gave, in the order of `chunks_of`.
    stored: Records[SparseRows]
    digest: bytes

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.chunks[0]), sum(self.chunks[1])

    def rows(self, start: int, stop: int) -> Csr:
        tops = list(accumulate(self.chunks[0], initial=0))
        levels = range(bisect(tops, start) - 1, bisect(tops, stop - 1))
        spans = [(n, max(start - tops[n], 0), min(stop, tops[n + 1]) - tops[n]) for n in levels]
        return stack([self._across(*span) for span in spans])

    def _across(self, level: int, start: int, stop: int) -> Csr:
        """Some rows of chunks that lie side by side."""
        widths = self.chunks[1]
        parts = [self._part(level * len(widths) + n, start, stop) for n in range(len(widths))]
        if len(parts) == 1:
            return parts[0]
        from scipy.sparse import hstack

        matrices = [part.widened().to_scipy(w) for part, w in zip(parts, widths, strict=True)]
        return Csr.of(hstack(matrices, format="csr"))

    def _part(self, index: int, start: int, stop: int) -> Csr:
        chunk = self.stored[index]
        indptr = chunk.rows(start, stop + 1).indptr
        entries = chunk.rows(int(indptr[0]), int(indptr[-1]))
        return Csr(indptr - indptr[0], entries.indices, entries.data)
