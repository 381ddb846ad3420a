"""Distances between queries and tiles of candidates, and the k nearest of them.

A tile holds sixteen candidates, transposed: (width, 16). Distances are summed from differences, not
from a matrix product, so that near and tied points lose nothing to cancellation.
"""

from typing import Any, NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels.vector.memory import prefetch, read, read_lanes, write_lanes
from cellsne.kernels.vector.simd import (
    LANES,
    first_lanes,
    if_less,
    largest,
    less_bits,
    multiply_add,
    spread,
    sqrt,
)
from cellsne.kernels.vector.simd_indices import (
    append,
    bits_of,
    count_bits,
    other_bits,
    read_indices,
)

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
    # All are read sixteen at a time, so each array has room behind it.
    rows, shape = len(own), (len(own) + 1, 2 * k + 2 * LANES)
    return Nearest(
        squared=np.empty(shape, np.float32)[:rows],
        found=np.empty(shape, np.int32)[:rows],
        held=np.zeros(rows, np.int64),
        bound=np.full(rows + LANES, np.inf, np.float32)[:rows],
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
    squared, count = best.squared, best.held[row]
    if count <= k:
        return
    first = row * squared.shape[1]
    last = first + (count - 1 & -LANES)
    # The last lanes, with infinity beyond the count.
    most = first_lanes(read_lanes(squared, last), first + count - last)
    least = tail = if_less(0, first_lanes(spread(1.0), first + count - last), most, np.inf)
    for at in range(first, last, LANES):
        values = read_lanes(squared, at)
        least, most = if_less(values, least, values, least), if_less(most, values, values, most)
    low = np.int64(np.float32(-largest(-1 * least)).view(np.int32))
    high, under = np.int64(np.float32(largest(most)).view(np.int32)), 0
    # Throughout, `under` ≤ k candidates lie below `low`, and more than k lie at or below `high`.
    while low < high and under < k:
        middle = (low + high + 1) >> 1
        limit = np.int32(middle).view(np.float32)
        lower = count_bits(less_bits(tail, limit))
        for at in range(first, last, LANES):
            lower += count_bits(less_bits(read_lanes(squared, at), limit))
        # All ones if too many lie below: a branch here could not be predicted.
        over = (k - lower) >> 63
        low, high = low & over | middle & ~over, (middle - 1) & over | high & ~over
        under = under & over | lower & ~over
    bound, kept, ties = np.int32(low).view(np.float32), first, k - under
    for at in range(first, last + 1, LANES):
        values = read_lanes(squared, at) if at < last else tail
        chosen = less_bits(values, bound)
        tied = 0xFFFF ^ (chosen | less_bits(bound, values)) if ties else 0
        while ties and tied:
            chosen, tied, ties = chosen | tied & -tied, tied & (tied - 1), ties - 1
        append(best.found, kept, read_indices(best.found, at), chosen)
        kept = append(squared, kept, bits_of(values), chosen)
    best.held[row], best.bound[row] = k, bound


@inline_kernel
def _offer(best: Nearest, row: int, measured: Any, indices: Any, k: int) -> None:
    """Appends those of a tile's candidates that lie within the query's bound."""
    closer = less_bits(measured, read(best.bound, row))
    if closer == 0:
        return
    closer &= other_bits(indices, best.own[np.uint64(row)])
    capacity, count = best.squared.shape[1], best.held[np.uint64(row)]
    append(best.squared, row * capacity + count, bits_of(measured), closer)
    append(best.found, row * capacity + count, indices, closer)
    best.held[np.uint64(row)] = count = count + count_bits(closer)
    if count + LANES > capacity:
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
                found = read_indices(indices, tile * LANES)
                for q in range(_TOGETHER):
                    if v + q <= last:
                        _offer(best, rows[q], measured[q], found, k)


@lean_kernel
def cut_back(best: Nearest, k: int, spare: int) -> None:
    """Cuts back to k the rows that have no bound yet, or that hold over `spare` more."""
    rows, capacity = best.squared.shape
    for row in range(rows):
        if row + 2 < rows and best.held[row + 2] > k + spare:
            for at in range((row + 2) * capacity, (row + 2) * capacity + best.held[row + 2], LANES):
                prefetch(best.squared, at)
                prefetch(best.found, at)
        if best.held[row] > k + spare or best.bound[row] == np.inf:
            keep_nearest(best, row, k)


def settle(best: Nearest, k: int) -> None:
    """Cuts every row back to k, which also makes its bound tight."""
    cut_back(best, k, 0)
