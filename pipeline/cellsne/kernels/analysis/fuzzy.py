"""UMAP's fuzzy neighbour graph, which is the one that Scanpy clusters."""

import math

import numpy as np

from cellsne.kernels._jit import lean_kernel

_MOST_STEPS = 64
_TOLERANCE = 1e-6


@lean_kernel
def memberships(distances: np.ndarray, connectivity: float, weights: np.ndarray) -> None:
    """exp(-(d - nearest) / σ), with σ such that a cell's weights sum to log₂ of its count.

    Both are (cells, k), nearest first. A missing neighbour is infinitely far. The sum is convex in
    1 / σ, so Newton's method rises to the root from zero and never overshoots.

    `nearest` is the distance of neighbour number `connectivity`, which may be a fraction or 0.
    Neighbours at no distance are not counted.
    """
    target = math.log2(distances.shape[1] + 1)
    for cell in range(len(distances)):
        count, nearest, total, wanted = 0, 0.0, 0.0, connectivity
        for distance in distances[cell]:
            if distance < np.inf:
                count += 1
                total += distance
                if distance > 0 and wanted > 0:
                    nearest += min(wanted, 1) * (distance - nearest)
                    wanted -= 1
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
def find_returns(
    neighbors: np.ndarray, weights: np.ndarray, start: int, stop: int, returned: np.ndarray
) -> None:
    """For each edge of some cells, the weight of the edge back, or zero. All are (cells, k)."""
    for cell in range(start, stop):
        for j in range(neighbors.shape[1]):
            weight = np.float32(0)
            if weights[cell, j] > 0:
                other = np.uint32(neighbors[cell, j])
                for back in range(neighbors.shape[1]):
                    weight += weights[other, back] * np.float32(neighbors[other, back] == cell)
            returned[cell, j] = weight


@lean_kernel
def count_edges(
    neighbors: np.ndarray, weights: np.ndarray, returned: np.ndarray, lengths: np.ndarray
) -> None:
    """Adds to each cell's length its own edges, and those to it that it does not return."""
    for cell in range(len(neighbors)):
        for j in range(neighbors.shape[1]):
            if weights[cell, j] > 0:
                lengths[cell] += 1
                lengths[np.uint32(neighbors[cell, j])] += returned[cell, j] == 0


@lean_kernel
def copy_edges(
    neighbors: np.ndarray,
    weights: np.ndarray,
    returned: np.ndarray,
    start: int,
    stop: int,
    cursor: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> None:
    """Writes some cells' own edges at their `cursor`, each weighing a + b - ab."""
    for cell in range(start, stop):
        for j in range(neighbors.shape[1]):
            there, back = weights[cell, j], returned[cell, j]
            if there > 0:
                indices[cursor[cell]] = neighbors[cell, j]
                data[cursor[cell]] = (there + back) - there * back
                cursor[cell] += 1


@lean_kernel
def mirror_edges(
    neighbors: np.ndarray,
    weights: np.ndarray,
    returned: np.ndarray,
    start: int,
    stop: int,
    cursor: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> None:
    """Writes each edge that is not returned at the `cursor` of its far end, if that is in range."""
    for cell in range(len(neighbors)):
        for j in range(neighbors.shape[1]):
            other = np.uint32(neighbors[cell, j])
            if start <= other < stop and weights[cell, j] > 0 and returned[cell, j] == 0:
                indices[cursor[other]], data[cursor[other]] = cell, weights[cell, j]
                cursor[other] += 1
