"""Checks on the entries of a sparse matrix, at the speed of memory."""

import numpy as np

from cellsne.kernels._jit import lean_kernel

_LARGEST_BITS = np.finfo(np.float32).max.view(np.uint32)


@lean_kernel
def is_clean(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, width: int) -> bool:
    """Whether each row's columns rise within `width`, and every value is positive and finite.

    Faults are gathered in 32 bits, not branched on, so that the loop compiles to vector
    instructions. The bits of positive finite floats are the numbers from 1 to `_LARGEST_BITS`.
    """
    bits, faults, one = data.view(np.uint32), np.uint32(0), np.uint32(1)
    for row in range(len(indptr) - 1):
        first, stop = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        if first == stop:
            continue
        if indices[first] < 0 or indices[stop - one] >= width or not 0 < data[first] < np.inf:
            return False
        for k in range(first + one, stop):
            is_odd = np.uint32(np.uint32(bits[k] - one) >= _LARGEST_BITS)
            faults = np.uint32(faults | np.uint32(indices[k] <= indices[k - one]) | is_odd)
    return faults == 0
