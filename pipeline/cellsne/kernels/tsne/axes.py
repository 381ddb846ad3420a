"""Products with sixteen directions at once. Unlike BLAS, no threads can change their bits."""

import numpy as np

from cellsne.kernels._jit import lean_kernel
from cellsne.kernels.vector.memory import read_lanes, write_lanes
from cellsne.kernels.vector.simd import LANES, spread


@lean_kernel
def project(x: np.ndarray, basis: np.ndarray, scores: np.ndarray) -> None:
    """scores = x · basis, for a basis of shape (width, 16)."""
    for i in range(len(x)):
        score = spread(0.0)
        for axis in range(x.shape[1]):
            score += x[i, axis] * read_lanes(basis, axis * LANES)
        write_lanes(scores, i * LANES, score)


@lean_kernel
def project_back(x: np.ndarray, scores: np.ndarray, basis: np.ndarray) -> None:
    """basis += xᵀ · scores."""
    for i in range(len(x)):
        score = read_lanes(scores, i * LANES)
        for axis in range(x.shape[1]):
            write_lanes(basis, axis * LANES, read_lanes(basis, axis * LANES) + x[i, axis] * score)
