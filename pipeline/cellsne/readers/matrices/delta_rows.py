"""The form in which counts are stored, at about two bytes an entry and without loss."""

from collections.abc import Sequence

import numpy as np

from cellsne.core.records import OPTIONAL, join
from cellsne.core.sparse import Csr, SparseRows
from cellsne.kernels.arguments import typed
from cellsne.kernels.readers import deltas

BYTES_AN_ENTRY = 2
_TYPES = np.int64, np.uint8, np.uint8, np.int32, np.float32
# The column of `offsets` that cuts each array after it.
_COLUMNS = 0, 0, 1, 2


class DeltaRows(SparseRows):
    """The arrays of `deltas.Deltas`. Up to release 0.3, blocks held plain CSR in their place."""

    indptr: np.ndarray = OPTIONAL
    indices: np.ndarray = OPTIONAL
    data: np.ndarray = OPTIONAL
    offsets: np.ndarray = OPTIONAL
    steps: np.ndarray = OPTIONAL
    counts: np.ndarray = OPTIONAL
    long_steps: np.ndarray = OPTIONAL
    other_values: np.ndarray = OPTIONAL

    @classmethod
    def encode(cls, rows: Csr) -> "DeltaRows":
        """The rows must be clean."""
        indptr, indices, data = rows.widened()
        offsets, (steps, counts) = np.zeros((len(indptr), 3), int), np.empty((2, len(data)), "u1")
        coded = deltas.Deltas(offsets, steps, counts, indices[:0], data[:0])
        deltas.fill_bytes(indptr, indices, data, coded)
        coded = coded._replace(
            long_steps=np.empty(offsets[-1, 1], np.int32),
            other_values=np.empty(offsets[-1, 2], np.float32),
        )
        deltas.fill_rest(indices, data, coded)
        return cls(**coded._asdict())

    @classmethod
    def joined(cls, parts: Sequence["DeltaRows"]) -> "DeltaRows":
        lengths = np.concatenate([[[0, 0, 0]], *(np.diff(p.offsets, axis=0) for p in parts)])
        arrays = {name: join(parts).block[name] for name in deltas.Deltas._fields[1:]}
        return cls(offsets=np.cumsum(lengths, axis=0), **arrays)

    def to_csr(self) -> Csr:
        try:
            return decode([self.span(0, None)])
        except KeyError:
            return super().to_csr()

    def span(self, start: int, stop: int | None) -> deltas.Deltas:
        """A range of cells, read without the others."""
        offsets = self.offsets[start : None if stop is None else stop + 1]
        arrays = [offsets - offsets[0]]
        for name, column in zip(deltas.Deltas._fields[1:], _COLUMNS, strict=True):
            arrays.append(self.block.rows(name, *offsets[[0, -1], column].tolist()))
        return deltas.Deltas(*map(typed, arrays, _TYPES))


def decode(spans: list[deltas.Deltas]) -> Csr:
    """The rows of all the spans, end to end."""
    indptr = np.cumsum(np.concatenate([[0], *(np.diff(span.offsets[:, 0]) for span in spans)]))
    indices, data, first = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32), 0
    for span in spans:
        deltas.decode(span, indices[first:], data[first:])
        first += len(span.steps)
    return Csr(indptr, indices, data)
