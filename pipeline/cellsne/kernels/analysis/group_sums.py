"""Sums of the rows of a CSR block within groups."""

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
