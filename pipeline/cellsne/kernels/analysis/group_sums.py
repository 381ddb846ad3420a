"""Sums of the rows of a CSR block within groups."""

import math

import numpy as np

from cellsne.kernels._jit import lean_kernel


@lean_kernel
def add_rows(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, groups: np.ndarray, sums: np.ndarray
) -> None:
    """Add each cell's row to that of its group in `sums` (groups, genes). Group -1 is skipped."""
    for cell in range(len(indptr) - 1):
        if groups[cell] >= 0:
            own = sums[groups[cell]]
            for k in range(np.uint64(indptr[cell]), np.uint64(indptr[cell + 1])):
                own[np.uint32(indices[k])] += data[k]


@lean_kernel
def add_logged_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    factors: np.ndarray,
    small: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add log(1 + factor × count) of each entry, rounded to float32, to its gene's sum.

    A cell of factor 0 is skipped. `small` is room for a cell's logarithms of small counts.
    """
    for cell in range(len(indptr) - 1):
        factor = factors[cell]
        if factor == 0:
            continue
        for count in range(len(small)):
            small[count] = np.float32(math.log1p(count * factor))
        for k in range(np.uint64(indptr[cell]), np.uint64(indptr[cell + 1])):
            whole = np.uint32(min(data[k], len(small) - 1))
            if whole == data[k]:
                sums[np.uint32(indices[k])] += small[whole]
            else:
                sums[np.uint32(indices[k])] += np.float32(math.log1p(data[k] * factor))
