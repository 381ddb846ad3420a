"""Estimates the distances of sorted queries and candidates, and measures the pairs that pass.

Each step runs over many pairs before the next begins, in a loop without unpredictable branches.
"""

from typing import Any, NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel
from cellsne.kernels._numba_internals import trailing_zeros
from cellsne.kernels.neighbors.residual_order import Members, Visitors
from cellsne.kernels.neighbors.search import Nearest, keep_nearest
from cellsne.kernels.vector.int8_dot import add_pairs, as_floats, join_pairs
from cellsne.kernels.vector.memory import prefetch, read, read_lanes
from cellsne.kernels.vector.simd import LANES, less_bits, spread
from cellsne.kernels.vector.simd_indices import (
    append,
    bits_of,
    count_bits,
    first_bits,
    read_indices,
    write_indices,
)
from cellsne.kernels.vector.tiles import aligned_zeros, four_starts, write_totals

# Queries estimated against a tile together, so that it is loaded once for all of them.
TOGETHER = 4
MARKS_A_BATCH = 256


class Marks(NamedTuple):
    """A mark has a bit for each pair of one visitor and the candidates of four tiles."""

    sums: np.ndarray  # the products of codes: (tiles, four visitors, 16)
    bits: np.ndarray
    parts: np.ndarray  # the same, a tile at a time
    # For four marks, the places of their first visitor and their first candidate.
    origin: np.ndarray
    listed: np.ndarray


class Pairs(NamedTuple):
    """The marked pairs, in runs that each belong to one query."""

    first: np.ndarray  # of each run
    query: np.ndarray
    found: np.ndarray
    squared: np.ndarray


def new_pairs(size: int) -> tuple[Marks, Pairs]:
    """`size` exceeds the largest group."""
    tiles = size // LANES
    bits = np.zeros(MARKS_A_BATCH + tiles + TOGETHER, np.int64)
    sums = aligned_zeros((tiles, TOGETHER, LANES), np.uint32)
    listed, first = np.zeros((2, len(bits) + 1), np.uint32)
    query, found = np.zeros((2, 64 * (len(bits) + 1)), np.uint32)
    return (
        Marks(sums, bits, bits.view(np.uint16), np.zeros((len(bits), 2), np.uint32), listed),
        Pairs(first, query, found, np.zeros(len(query), np.float32)),
    )


@inline_kernel
def multiply(
    members: Members, visitors: Visitors, v: int, words: Any, bias: Any, sums: np.ndarray
) -> None:
    """The products of codes, of four visitors from the v-th with the first one's prefix."""
    width = members.words.shape[1]
    four, starts = four_starts(visitors.number, v, 1), four_starts(visitors.number, v, width)
    first = read(bias, four[0]), read(bias, four[1]), read(bias, four[2]), read(bias, four[3])
    for tile in range(np.int64(visitors.tiles[np.uint64(v)])):
        a, b = bits_of(first[0]), bits_of(first[1])
        c, d = bits_of(first[2]), bits_of(first[3])
        for word in range(width):
            packed = read_indices(members.words, (tile * width + word) * LANES)
            a = add_pairs(a, packed, bits_of(read(words, starts[0] + word)))
            b = add_pairs(b, packed, bits_of(read(words, starts[1] + word)))
            c = add_pairs(c, packed, bits_of(read(words, starts[2] + word)))
            d = add_pairs(d, packed, bits_of(read(words, starts[3] + word)))
        write_indices(sums, (TOGETHER * tile) * LANES, a)
        write_indices(sums, (TOGETHER * tile + 1) * LANES, b)
        write_indices(sums, (TOGETHER * tile + 2) * LANES, c)
        write_indices(sums, (TOGETHER * tile + 3) * LANES, d)


@inline_kernel
def mark(members: Members, visitors: Visitors, v: int, step: Any, marked: Marks, marks: int) -> int:
    """Marks the candidates that may lie within the bounds of those four visitors."""
    a, b, c, d = four_starts(visitors.number, v, 1)
    steps = read(step, a), read(step, b), read(step, c), read(step, d)
    slacks = (
        read(visitors.slack, a),
        read(visitors.slack, b),
        read(visitors.slack, c),
        read(visitors.slack, d),
    )
    tiles = np.int64(visitors.tiles[np.uint64(v)])
    for tile in range(tiles):
        their_step = read_lanes(members.step, tile * LANES)
        base = read_lanes(members.base, tile * LANES)
        first = marks + (tile & -4)
        for q in range(TOGETHER):
            sums = join_pairs(read_indices(marked.sums, (TOGETHER * tile + q) * LANES))
            rest = base - as_floats(sums) * steps[q] * their_step
            marked.parts[np.uint64(4 * (first + q) + (tile & 3))] = less_bits(rest, slacks[q])
        marked.origin[np.uint64(first >> 2), 0] = v
        marked.origin[np.uint64(first >> 2), 1] = (tile & -4) * LANES
    return marks + (int(tiles) + 3 & -4)


@inline_kernel
def list_pairs(
    marked: Marks,
    marks: int,
    visitors: Any,
    members: Any,
    first: int,
    offset: int,
    passed: Pairs,
    rows: Any,
    best: Nearest,
) -> int:
    """Turns each mark that is not empty into a run of pairs, and clears it. Returns the runs.

    `first` is the index of the first query, and `offset` that of the first candidate. The `rows` of
    the queries and the ends of their lists are fetched ahead.
    """
    listed = pairs = 0
    for n in range(np.uint64(marks)):
        marked.listed[np.uint64(listed)] = n
        listed += marked.bits[n] != 0
    width, capacity = rows.shape[1], best.squared.shape[1]
    for n in range(np.uint64(listed)):
        own = np.int64(marked.listed[n])
        bits, marked.bits[np.uint64(own)] = marked.bits[np.uint64(own)], 0
        place = np.int64(marked.origin[np.uint64(own >> 2), 1])
        row = first + visitors[np.uint64(marked.origin[np.uint64(own >> 2), 0] + (own & 3))]
        end = row * capacity + best.held[np.uint64(row)]
        for ahead in (0, LANES):
            prefetch(best.squared, end + ahead)
            prefetch(best.found, end + ahead)
        for axis in range(0, 4 * LANES, LANES):
            prefetch(rows, row * width + axis)
        passed.first[n] = at = pairs
        pairs += count_bits(bits)
        # Four at a time, wanted or not, since the end of a loop over single bits is unpredictable.
        while bits:
            for _ in range(4):
                member = members[np.uint64(place + trailing_zeros(bits))]  # type: ignore[call-arg]
                passed.query[np.uint64(at)], passed.found[np.uint64(at)] = row, offset + member
                bits, at = bits & bits - 1, at + 1
    passed.first[listed] = pairs
    for at in range(pairs, pairs + TOGETHER):
        passed.query[np.uint64(at)], passed.found[np.uint64(at)] = first, offset
    return listed


@inline_kernel
def measure(passed: Pairs, pairs: int, queries: np.ndarray, rows: np.ndarray, shift: int) -> None:
    """Four pairs at a time. A candidate's index plus `shift` is its place in `rows`."""
    width = rows.shape[1]
    for n in range(0, pairs, TOGETHER):
        own, other = four_starts(passed.query, n, width), four_starts(passed.found, n, width)
        a = b = c = d = spread(0.0)
        for axis in range(0, width, LANES):
            at = shift * width + axis
            gap = read_lanes(rows, other[0] + at) - read_lanes(queries, own[0] + axis)
            a += gap * gap
            gap = read_lanes(rows, other[1] + at) - read_lanes(queries, own[1] + axis)
            b += gap * gap
            gap = read_lanes(rows, other[2] + at) - read_lanes(queries, own[2] + axis)
            c += gap * gap
            gap = read_lanes(rows, other[3] + at) - read_lanes(queries, own[3] + axis)
            d += gap * gap
        write_totals(passed.squared, n, (a, b, c, d))


@inline_kernel
def offer(passed: Pairs, runs: int, best: Nearest, k: int) -> None:
    """Appends those of the measured pairs that lie within their query's bound."""
    capacity = best.squared.shape[1]
    for n in range(np.uint64(runs)):
        at, stop = np.int64(passed.first[n]), np.int64(passed.first[n + np.uint64(1)])
        row = passed.query[np.uint64(at)]
        while at < stop:
            # As many as cannot fill the row. It is cut back after the pair that finds it full.
            count = best.held[row]
            room = capacity - LANES - 1 - count
            taken = max(min(stop - at, room, LANES), 1)
            squared, end = read_lanes(passed.squared, at), row * capacity + count
            closer = less_bits(squared, best.bound[row]) & first_bits(taken)
            append(best.squared, end, bits_of(squared), closer)
            best.held[row] = count + count_bits(closer)
            append(best.found, end, read_indices(passed.found, at), closer)
            if room <= 0:
                keep_nearest(best, np.int64(row), k)
            at += taken
