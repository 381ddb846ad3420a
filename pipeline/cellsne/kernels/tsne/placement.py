"""The place of a new point on a map that does not move."""

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel

_STARTS = 16
_MOST_STEPS = 100
_SETTLED = 1e-8  # squared length of a step, in map units


@inline_kernel
def _softened(point: np.ndarray, other: np.ndarray, dof: float) -> float:
    squared = 0.0
    for axis in range(len(point)):
        squared += (np.float64(point[axis]) - other[axis]) ** 2
    return 1.0 + squared / dof


@inline_kernel
def _cheapest_neighbor(near: np.ndarray, p: np.ndarray, positions: np.ndarray, dof: float) -> int:
    """The cost has a minimum in each cluster that holds neighbours; this finds the deepest."""
    best, lowest = near[0], np.inf
    for start in near[:_STARTS]:
        cost = 0.0
        for k in range(len(near)):
            cost += p[k] * np.log(_softened(positions[start], positions[near[k]], dof))
        if cost < lowest:
            best, lowest = start, cost
    return best


@lean_kernel
def settle(
    indices: np.ndarray, p: np.ndarray, positions: np.ndarray, dof: float, placed: np.ndarray
) -> None:
    """Minimises Σⱼ pⱼ log(1 + |y − yⱼ|²/dof) for each row of `placed` (queries, 3).

    A map of fewer dimensions is padded with zeros.
    Each step moves to the mean of the neighbours weighted by pⱼ / (1 + d²/dof), which minimises
    an upper bound of the cost. So the cost never rises, and there is no learning rate.
    """
    for query in range(len(indices)):
        near, point = indices[query], placed[query]
        start = _cheapest_neighbor(near, p[query], positions, dof)
        for axis in range(len(point)):
            point[axis] = positions[start, axis]
        for _ in range(_MOST_STEPS):
            total = x = y = z = 0.0
            for k in range(len(near)):
                other = positions[near[k]]
                weight = p[query, k] / _softened(point, other, dof)
                total += weight
                x, y, z = x + weight * other[0], y + weight * other[1], z + weight * other[2]
            x, y, z = x / total, y / total, z / total
            step = (x - point[0]) ** 2 + (y - point[1]) ** 2 + (z - point[2]) ** 2
            point[0], point[1], point[2] = x, y, z
            if step < _SETTLED:
                break
