"""Blocks of cells as compressed sparse rows, and the one form that they are brought to."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from cellsne.errors import InputError
from cellsne.kernels.readers.entries import is_clean
from cellsne.readers import limits

if TYPE_CHECKING:
    pass
from cellsne.core.sparse import Csr

_TILE_VALUES = 2**23


class Matrix(Protocol):
    """Cells by features, in whatever layout a format has."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def rows(self, start: int, stop: int) -> Csr:
        """These cells as they are stored: of any type, in any order, and unchecked."""


def clean(raw: Csr, width: int, name_cell: Callable[[int], str], *, signed: bool = False) -> Csr:
    """Sort, add up repeats and drop zeros; refuse what has no meaning, naming the cell.

    The arrays of `raw` are never written to: they may be the user's own.
    """
    indices = raw.indices
    if (
        indices.dtype.itemsize > 4
        and len(indices)
        and not 0 <= indices.min() <= indices.max() < width
    ):
        indices = np.where((indices < 0) | (indices >= width), width, indices)
    rows = raw._replace(indices=indices).widened()
    if is_clean(*rows, width):
        return rows

    def refuse(faulty: np.ndarray, fault: str, remedy: str) -> None:
        if faulty.any():
            raise InputError(f"{name_cell(rows.row_of(int(faulty.argmax())))} {fault}.", remedy)

    outside = (rows.indices < 0) | (rows.indices >= width)
    refuse(outside, f"has a feature index out of range for {width:,} features", limits.DAMAGED)
    matrix = rows.to_scipy(width).copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    rows = Csr.of(matrix)
    mend = "Remove such cells or replace those values, and save the matrix again."
    refuse(np.isnan(rows.data), "holds NaN", mend)
    refuse(np.isinf(rows.data), "holds an infinite value", mend)
    if not signed:
        refuse(rows.data < 0, "holds a negative value, which no count is", mend)
    return rows.widened()


def check_offsets(name: str, indptr: np.ndarray, count: int, entries: int) -> None:
    """Refuse offsets that do not cut `entries` values into `count` runs."""
    if indptr.dtype.kind not in "iu" or indptr.shape != (count + 1,):
        raise InputError(f"{name}: indptr does not fit the matrix's shape.", limits.DAMAGED)
    falls = indptr[1:] < indptr[:-1]
    if indptr.dtype.itemsize == 4 and (indptr.min() < 0 or entries > np.iinfo(indptr.dtype).max):
        raise InputError(
            f"{name}: the 32-bit indptr has wrapped around, as it does past 2³¹ non-zeros.",
            "Write the matrix again from its source, with 64-bit offsets.",
        )
    if indptr[0] != 0 or falls.any() or indptr[-1] != entries:
        raise InputError(
            f"{name}: indptr does not rise from 0 to the {entries:,} stored values.", limits.DAMAGED
        )


def from_entries(cells: np.ndarray, genes: np.ndarray, values: np.ndarray, shape: Any) -> Csr:
    """Sparse rows from coordinates in any order."""
    from scipy.sparse import coo_matrix

    with np.errstate(over="ignore"):
        values = values.astype(np.float32, copy=False)
    return Csr.of(coo_matrix((values, (cells, genes)), shape=shape).tocsr())


def from_dense(array: Any, start: int, stop: int, *, transposed: bool = False) -> Csr:
    """Cells of a dense array, read in tiles that follow its chunks so that none is read twice."""
    gene_axis = 0 if transposed else 1
    width = array.shape[gene_axis]
    chunks = getattr(array, "chunks", None)
    height, step = max(1, _TILE_VALUES // width), width
    if chunks:
        height = stop - start
        step = chunks[gene_axis] * max(1, _TILE_VALUES // (height * chunks[gene_axis]))
    parts = []
    for top in range(start, stop, height):
        for left in range(0, width, step):
            window = slice(top, min(top + height, stop)), slice(left, left + step)
            tile = np.asarray(array[window[::-1]]).T if transposed else np.asarray(array[window])
            cells, genes = np.divmod(np.flatnonzero(tile != 0), tile.shape[1])
            values = tile[cells, genes]
            parts.append(((cells + top - start).astype("i4"), (genes + left).astype("i4"), values))
    cells, genes, values = map(np.concatenate, zip(*parts, strict=True))
    return from_entries(cells, genes, values, (stop - start, width))


def move_columns(rows: Csr, destination: np.ndarray, width: int) -> Csr:
    """Clean rows with column j moved to `destination[j]`, or dropped where that is -1."""
    indices = destination.astype(np.int32)[rows.indices]
    kept = np.flatnonzero(indices >= 0)
    moved = Csr(np.searchsorted(kept, rows.indptr), indices[kept], rows.data[kept])
    if (np.diff(destination[destination >= 0]) < 0).any():
        matrix = moved.to_scipy(width)
        matrix.sort_indices()
        return Csr.of(matrix)
    return moved
