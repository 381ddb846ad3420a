"""Each cell's Gaussian over its neighbours, and the search for its width.

Rows of distances come nearest first; infinity stands for a missing neighbour.
"""

import math

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels.vector.algebra import exp
from cellsne.kernels.vector.memory import read_lanes, write_lanes
from cellsne.kernels.vector.simd import LANES, first_lanes, spread, total

_TOLERANCE = 1e-5  # nats
_FAR = 1e15  # a gap that has no weight, and whose square is still finite


@inline_kernel
def _gap(distances: np.ndarray, j: int) -> float:
    """A squared distance less the smallest, so the largest weight is 1 and no sum underflows."""
    nearest, distance = np.float64(distances[0]), np.float64(distances[j])
    return (distance - nearest) * (distance + nearest)


@inline_kernel
def _count_finite(distances: np.ndarray) -> int:
    count = len(distances)
    while count and distances[count - 1] == np.inf:
        count -= 1
    return count


@inline_kernel
def _entropy(gaps: np.ndarray, count: int, beta: float) -> tuple[float, float]:
    """The entropy at precision `beta`, in nats, and how fast it falls with log(beta)."""
    mass = mean = square = spread(0.0)
    for j in range(0, count, LANES):
        energy = read_lanes(gaps, j) * beta
        weight = exp(0 - energy)
        mass += first_lanes(weight, count - j)
        mean += first_lanes(weight * energy, count - j)
        square += first_lanes(weight * energy * energy, count - j)
    z = np.float64(total(mass))
    average = total(mean) / z
    return math.log(z) + average, total(square) / z - average * average


@lean_kernel
def find_sigma(
    distances: np.ndarray,
    perplexity: float,
    gaps: np.ndarray,
    sigma: np.ndarray,
    reached: np.ndarray,
) -> None:
    """Fills each row's σ and the perplexity that it gives. `gaps` is scratch, k + 16 long.

    Where no σ reaches the target it is 0 (equal weight on the tied nearest) or infinite (equal
    weight on all).
    """
    target = math.log(perplexity)
    for i in range(len(distances)):
        row = distances[i]
        count, ties = _count_finite(row), 0
        while ties < count and row[ties] == row[0]:
            ties += 1
        if count <= perplexity or ties == count:
            sigma[i], reached[i] = np.inf, count
            continue
        if ties >= perplexity:
            sigma[i], reached[i] = 0, ties
            continue
        # In this unit the answer is near 1, whatever the scale of the data.
        unit = _gap(row, int(perplexity))
        for j in range(count):
            gaps[j] = min(_gap(row, j) / unit, _FAR)
        beta, low, high = 3.0, 0.0, np.inf
        for _ in range(200):
            entropy, slope = _entropy(gaps, count, beta)
            sigma[i], reached[i] = math.sqrt(unit / (2 * beta)), math.exp(entropy)
            excess = entropy - target
            if abs(excess) < _TOLERANCE:
                break
            low, high = (beta, high) if excess > 0 else (low, beta)
            # Newton's step in log(beta), damped so that it changes beta less than threefold.
            step = min(max(excess / max(slope, 1e-12), -1.0), 1.0)
            beta *= (2 + step) / (2 - step)
            if not low < beta < high:
                beta = math.sqrt(low * high)


@lean_kernel
def add_conditional(
    distances: np.ndarray, sigma: np.ndarray, share: float, weights: np.ndarray, p: np.ndarray
) -> None:
    """Adds `share` × p(j|i) to `p`. `weights` is scratch, k + 16 long."""
    for i in range(len(distances)):
        count = _count_finite(distances[i])
        beta = min(0.5 / (sigma[i] * sigma[i]), 1e300)
        for j in range(count):
            weights[j] = -min(_gap(distances[i], j) * beta, _FAR)
        mass = spread(0.0)
        for j in range(0, count, LANES):
            weight = first_lanes(exp(first_lanes(read_lanes(weights, j), count - j)), count - j)
            write_lanes(weights, j, weight)
            mass += weight
        scale = np.float32(share / total(mass))
        for j in range(count):
            p[i, j] += weights[j] * scale
