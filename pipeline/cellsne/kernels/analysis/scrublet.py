"""Scrublet's two loops: counting simulated neighbours, and smoothing a histogram."""

import numpy as np

from cellsne.kernels._jit import lean_kernel
from cellsne.kernels._numba_internals import trailing_zeros
from cellsne.kernels.neighbors.search import Nearest, keep_nearest
from cellsne.kernels.vector.memory import read_lanes, write_lanes
from cellsne.kernels.vector.simd import LANES, if_less, less_bits, spread


@lean_kernel
def count_simulated(
    squared: np.ndarray, k: int, observed: int, groups: int, best: Nearest, counts: np.ndarray
) -> None:
    """For each row of squared distances, how many of the k nearest are from `observed` on.

    The k-th smallest of the minima of `groups` × 16 disjoint sets bounds the k-th distance, so few
    candidates are left to select from. `best` has one row, as long as a row of `squared`.
    """
    width = squared.shape[1]
    for row in range(len(squared)):
        first = row * width
        for group in range(groups):
            least = spread(np.inf)
            for at in range(group * LANES, width, groups * LANES):
                values = read_lanes(squared, first + at)
                least = if_less(values, least, values, least)
            write_lanes(best.squared, group * LANES, least)
        best.held[0], best.bound[0] = groups * LANES, np.inf
        keep_nearest(best, 0, k)
        # Just above it, so that ties are candidates too.
        bound, held = best.bound[0] * np.float32(1.000001) + np.float32(1e-37), 0
        for at in range(0, width, LANES):
            closer = less_bits(read_lanes(squared, first + at), bound)
            while closer:
                index = at + trailing_zeros(closer)  # type: ignore[call-arg]
                closer &= closer - 1
                best.squared[0, held], best.found[0, held] = squared[row, index], index
                held += 1
        best.held[0] = held
        keep_nearest(best, 0, k)
        counts[row] = 0
        for place in range(k):
            counts[row] += best.found[0, place] >= observed


@lean_kernel
def smooth_to_two_peaks(heights: np.ndarray, most_rounds: int) -> None:
    """Smooths in place by (1/4, 1/2, 1/4), again and again until at most two peaks are left."""
    last = len(heights) - 1
    for _ in range(most_rounds):
        before = heights[0]
        for at in range(len(heights)):
            own = heights[at]
            heights[at], before = 0.25 * before + 0.5 * own + 0.25 * heights[min(at + 1, last)], own
        peaks, was_rising = 0, True
        for at in range(len(heights)):
            is_rising = at < last and heights[at + 1] > heights[at]
            peaks, was_rising = peaks + (was_rising and not is_rising), is_rising
        if peaks <= 2:
            return
