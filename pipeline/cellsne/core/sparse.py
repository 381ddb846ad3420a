"""Blocks of cells as compressed sparse rows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cellsne.core.records import Record

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Csr(NamedTuple):
    """Rows are cells. Once clean: int64 offsets from 0, rising int32 columns, float32 values."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, matrix: Any) -> "Csr":
        """The rows of a SciPy CSR matrix."""
        return cls(matrix.indptr.astype(np.int64), matrix.indices, matrix.data)

    def widened(self) -> "Csr":
        """The same rows, in the one set of array types for which kernels are compiled."""
        kinds = zip(self, (np.int64, np.int32, np.float32), strict=True)
        with np.errstate(over="ignore"):
            return Csr(*(np.require(array, kind, ["C", "W"]) for array, kind in kinds))

    def to_scipy(self, width: int) -> "csr_matrix":
        from scipy.sparse import csr_matrix

        shape = (len(self.indptr) - 1, width)
        return csr_matrix((self.data, self.indices, self.indptr), shape=shape)

    def row_of(self, entry: int) -> int:
        return int(np.searchsorted(self.indptr, entry, side="right")) - 1


def stack(parts: Sequence[Csr]) -> Csr:
    if len(parts) == 1:
        return parts[0]
    lengths = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
    return Csr(
        np.cumsum(lengths),
        np.concatenate([part.indices for part in parts]),
        np.concatenate([part.data for part in parts]),
    )


def narrow(array: np.ndarray) -> np.ndarray:
    """The same numbers in one or two bytes each, if they fit. Most counts and columns do."""
    if len(array) and array.min() >= 0 and (largest := array.max()) < 2**16:
        narrowed = array.astype(np.uint8 if largest < 2**8 else np.uint16)
        if array.dtype.kind != "f" or np.array_equal(narrowed, array):
            return narrowed
    return array


class SparseRows(Record):
    """A `Csr` as it is stored, in types that may be narrower."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    def to_csr(self) -> Csr:
        return Csr(self.indptr, self.indices, self.data).widened()


def compact(rows: Csr) -> SparseRows:
    """A block as it is stored."""
    return SparseRows(indptr=rows.indptr, indices=narrow(rows.indices), data=narrow(rows.data))
