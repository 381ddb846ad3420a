"""UMAP's fuzzy neighbour graph, which is the one that Scanpy clusters."""

import math

import numpy as np

from cellsne.kernels._jit import lean_kernel

_MOST_STEPS = 64
_TOLERANCE = 1e-6


@lean_kernel
def memberships(distances: np.ndarray, weights: np.ndarray) -> None:
    """exp(-(d - nearest) / σ), with σ such that a cell's weights sum to log₂ of its count.

    Both are (cells, k), nearest first. A missing neighbour is infinitely far. The sum is convex in
    1 / σ, so Newton's method rises to the root from zero and never overshoots.
    """
    target = math.log2(distances.shape[1] + 1)
    for cell in range(len(distances)):
        count, nearest, total = 0, 0.0, 0.0
        for distance in distances[cell]:
            if distance < np.inf:
                count += 1
                total += distance
                nearest = distance if nearest == 0 else nearest
        # UMAP's floor on σ is a thousandth of the mean distance.
        most, beta = 1 / max(1e-3 * total / (count + 1), 1e-30), 0.0
        weights[cell] = 0
        for _ in range(_MOST_STEPS):
            excess, slope = -target, 0.0
            for j in range(count):
                gap = max(distances[cell, j] - nearest, 0.0)
                weight = math.exp(-beta * gap)
                weights[cell, j] = weight
                excess += weight
                slope += gap * weight
            if excess < _TOLERANCE or slope == 0 or beta == most:
                break
            beta = min(beta + excess / slope, most)


@lean_kernel
def unite(neighbors: np.ndarray, weights: np.ndarray, lengths: np.ndarray) -> None:
    """Leaves each pair's weight a + b - ab on one of its edges, and counts each cell's pairs."""
    k = neighbors.shape[1]
    for cell in range(len(neighbors)):
        for j in range(k):
            if weights[cell, j] > 0:
                other = neighbors[cell, j]
                lengths[cell] += 1
                lengths[other] += 1
                for back in range(k):
                    if neighbors[other, back] == cell:
                        weights[cell, j] += weights[other, back] * (1 - weights[cell, j])
                        weights[other, back] = 0


@lean_kernel
def mirror(
    neighbors: np.ndarray,
    weights: np.ndarray,
    cursor: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> None:
    """Writes each weighted edge to the rows of both its ends. `cursor` starts at each row."""
    for cell in range(len(neighbors)):
        for j in range(neighbors.shape[1]):
            if weights[cell, j] > 0:
                other = neighbors[cell, j]
                indices[cursor[cell]], indices[cursor[other]] = other, cell
                data[cursor[cell]] = data[cursor[other]] = weights[cell, j]
                cursor[cell] += 1
                cursor[other] += 1
