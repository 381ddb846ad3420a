"""Distances between queries and tiles of candidates, and the k nearest of them.

A tile holds sixteen candidates, transposed: (width, 16). Distances are summed from differences, not
from a matrix product, so that near and tied points lose nothing to cancellation.
"""

from typing import Any, NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels._numba_internals import trailing_zeros
from cellsne.kernels.vector.memory import read, read_lanes, write_lanes
from cellsne.kernels.vector.simd import LANES, less_bits, multiply_add, spread, sqrt

# Queries measured against a tile together, so that it is loaded once for all of them.
_TOGETHER = 4


class Nearest(NamedTuple):
    """Each query's best candidates so far, in no order. A full row is cut back to k."""

    squared: np.ndarray  # (queries, capacity)
    found: np.ndarray
    held: np.ndarray
    bound: np.ndarray  # nothing at or beyond it can be among the k nearest
    own: np.ndarray  # the index that a query must not find: itself


def new_nearest(own: np.ndarray, k: int) -> Nearest:
    shape = (len(own), 2 * k + 2 * LANES)
    return Nearest(
        squared=np.empty(shape, np.float32),
        found=np.empty(shape, np.int32),
        held=np.zeros(len(own), np.int64),
        # Bounds are read sixteen at a time.
        bound=np.full(len(own) + LANES, np.inf, np.float32)[: len(own)],
        own=own.astype(np.int32),
    )


@inline_kernel
def _measure(queries: np.ndarray, rows: tuple, tiles: np.ndarray, tile: int) -> tuple[Any, ...]:
    """Squared distances from four queries to one tile."""
    width = queries.shape[1]
    a = b = c = d = spread(0.0)
    for axis in range(width):
        values = read_lanes(tiles, (tile * width + axis) * LANES)
        gap = values - read(queries, rows[0] * width + axis)
        a = multiply_add(gap, gap, a)
        gap = values - read(queries, rows[1] * width + axis)
        b = multiply_add(gap, gap, b)
        gap = values - read(queries, rows[2] * width + axis)
        c = multiply_add(gap, gap, c)
        gap = values - read(queries, rows[3] * width + axis)
        d = multiply_add(gap, gap, d)
    return a, b, c, d


@lean_kernel
def all_distances(queries: np.ndarray, tiles: np.ndarray, squared: np.ndarray) -> None:
    """Fills `squared`, (queries, 16 × tiles)."""
    last = len(queries) - 1
    for first in range(0, len(queries), _TOGETHER):
        rows = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        for tile in range(len(tiles)):
            measured = _measure(queries, rows, tiles, tile)
            for k in range(_TOGETHER):
                write_lanes(squared, (rows[k] * len(tiles) + tile) * LANES, measured[k])


@lean_kernel
def remoteness(squared: np.ndarray, variance: np.ndarray, bound: np.ndarray) -> None:
    """Turns squared distances from group centres (rows) to queries (columns) into z-scores.

    A member of a group lies at about d² + variance from a query, give or take an amount
    proportional to the root below. The score says how unusual one within `bound` would be.
    """
    for group in range(len(squared)):
        for q in range(0, squared.shape[1], LANES):
            at = group * squared.shape[1] + q
            expected = read_lanes(squared, at) + variance[group]
            scatter = sqrt(variance[group] * (expected - np.float32(0.5) * variance[group]))
            write_lanes(squared, at, (expected - read_lanes(bound, q)) / scatter)


@lean_kernel
def keep_nearest(best: Nearest, row: int, k: int) -> None:
    """Cuts a row back to its k nearest; of equals, the earliest stay.

    Non-negative floats sort as their bits do, so bisecting the bits ends within 31 rounds.
    """
    count = best.held[row]
    if count <= k:
        return
    bits, index = best.squared[row].view(np.int32), best.found[row]
    low, high = bits[0], bits[0]
    for j in range(count):
        low, high = min(low, bits[j]), max(high, bits[j])
    # Throughout, `under` ≤ k candidates lie below `low`, and more than k lie at or below `high`.
    under = 0
    while low < high and under < k:
        middle = np.int32(low + (high - low + 1) // 2)
        lower = np.int32(0)
        for j in range(count):
            lower = np.int32(lower + np.int32(bits[j] < middle))
        if lower <= k:
            low, under = middle, int(lower)
        else:
            high = np.int32(middle - 1)
    kept, ties = np.uint64(0), k - under
    for j in range(count):
        value = bits[j]
        bits[kept], index[kept] = value, index[j]
        is_tie = (value == low) & (ties > 0)
        ties -= is_tie
        kept += np.uint64((value < low) | is_tie)
    best.held[row] = k
    best.bound.view(np.int32)[row] = low


@inline_kernel
def _offer(best: Nearest, row: int, measured: Any, indices: np.ndarray, tile: int, k: int) -> None:
    """Appends those of a tile's candidates that lie within the query's bound."""
    closer = less_bits(measured, best.bound[row])
    if closer == 0:
        return
    count = np.uint64(best.held[row])
    squared, index = best.squared[row], best.found[row]
    # The tile is parked just past the row's end, and the chosen lanes are moved down from there.
    parked = count
    write_lanes(squared, np.int64(parked), measured)
    while closer:
        lane = np.uint64(trailing_zeros(closer))  # type: ignore[call-arg]
        closer &= closer - 1
        squared[count], index[count] = squared[parked + lane], indices[tile, lane]
        count += np.uint64(index[count] != best.own[row])
    best.held[row] = count
    if count + LANES > len(squared):
        keep_nearest(best, row, k)


@lean_kernel
def scan(
    queries: np.ndarray,
    visitors: np.ndarray,
    first_visitor: np.ndarray,
    tiles: np.ndarray,
    indices: np.ndarray,
    first_tile: np.ndarray,
    best: Nearest,
    k: int,
) -> None:
    """Offers each group of tiles to the queries that visit it.

    Group g has the tiles from `first_tile[g]` and the `visitors` from `first_visitor[g]`. Unused
    lanes of a tile hold infinity.
    """
    for group in range(len(first_tile) - 1):
        last = first_visitor[group + 1] - 1
        for v in range(first_visitor[group], last + 1, _TOGETHER):
            rows = (
                np.int64(visitors[v]),
                np.int64(visitors[min(v + 1, last)]),
                np.int64(visitors[min(v + 2, last)]),
                np.int64(visitors[min(v + 3, last)]),
            )
            for tile in range(first_tile[group], first_tile[group + 1]):
                measured = _measure(queries, rows, tiles, tile)
                for q in range(_TOGETHER):
                    if v + q <= last:
                        _offer(best, rows[q], measured[q], indices, tile, k)


@lean_kernel
def settle(best: Nearest, k: int) -> None:
    """Cuts every row back to k, which also makes its bound tight."""
    for row in range(len(best.held)):
        keep_nearest(best, row, k)
