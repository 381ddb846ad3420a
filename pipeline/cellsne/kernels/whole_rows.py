"""Log-normalised values of all the genes of some cells, in one pass over their counts."""

import math

import numpy as np

from cellsne.kernels._jit import lean_kernel

# Nearly all counts are under this, so each cell's logarithms of those are taken once.
SMALL_COUNTS = 24


@lean_kernel
def log1p_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    cells: np.ndarray,
    factors: np.ndarray,
    table: np.ndarray,
    new_indices: np.ndarray,
    new_data: np.ndarray,
) -> None:
    """Copy the rows `cells`, with log(1 + factor x) for each count x.

    `table` (SMALL_COUNTS,) is scratch. `new_indices` first holds each count's place in it, or 0,
    which is found with vector instructions.
    """
    stored = np.uint64(0)
    for row in range(len(cells)):
        first, factor = np.uint64(indptr[cells[row]]), factors[row]
        length = np.uint64(indptr[cells[row] + 1]) - first
        for count in range(SMALL_COUNTS):
            table[count] = math.log1p(count * factor)
        for k in range(length):
            value = data[first + k]
            whole = np.int32(min(max(value, np.float32(0)), np.float32(SMALL_COUNTS - 1)))
            new_indices[stored + k] = whole * (np.float32(whole) == value)
        for k in range(length):
            place = np.uint32(new_indices[stored + k])
            if place != 0:
                new_data[stored + k] = table[place]
            else:
                new_data[stored + k] = math.log1p(data[first + k] * factor)
        for k in range(length):
            new_indices[stored + k] = indices[first + k]
        stored += length
