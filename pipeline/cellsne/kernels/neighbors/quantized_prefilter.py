"""A quicker scan for groups with many visitors: 8-bit estimates pick the distances worth measuring.

With u and r a query and a candidate less their group's centre, d² = |u|² + |r|² - 2 u·r. Only the
product is estimated, each vector being rounded on a scale of its own.
"""

from typing import Any, NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels._numba_internals import trailing_zeros
from cellsne.kernels.neighbors.search import Nearest, keep_nearest
from cellsne.kernels.vector.algebra import nearest_whole
from cellsne.kernels.vector.int8_dot import add_products, as_floats, repeat, write_int8
from cellsne.kernels.vector.memory import prefetch, read_lanes
from cellsne.kernels.vector.simd import LANES, Scalar, if_less, largest, less_bits, spread, total
from cellsne.kernels.vector.simd_indices import read_indices

_TOGETHER = 4
# Estimates are lowered by this share of |u|² + |r|². Their standard error is about a quarter of it
# for 50 components of like size, and at most two thirds, when one component dominates.
_MARGIN = 0.008
# Candidates are stored unsigned, as their int8 values plus 128.
_OFFSET, _OFFSET_BITS = 128, 0x80808080


class Rounded(NamedTuple):
    """Vectors less a centre, in 8 bits."""

    most: np.float32  # the largest octet
    words: np.ndarray  # (vectors, words)
    step: np.ndarray  # the length of one level
    squared: np.ndarray  # the squared length, less the margin
    bias: np.ndarray  # cancels the offset of the other side in a product


class Prefilter(NamedTuple):
    """Scratch space for one group."""

    rows: np.ndarray  # the candidates, padded as the queries are
    candidates: Rounded
    tiles: np.ndarray  # the candidates' words, as (tiles, words, 16)
    visitors: Rounded
    slack: np.ndarray  # each visitor's bound, less its own squared length
    passed: np.ndarray  # (visitors, tiles): a bit for each candidate


def padded(x: np.ndarray) -> np.ndarray:
    """Rows filled up with zeros to a multiple of sixteen values."""
    return np.pad(x, ((0, 0), (0, -x.shape[1] % LANES)))


def new_prefilter(tiles: int, width: int) -> Prefilter:
    rows = padded(np.zeros((tiles * LANES, width), np.float32))

    def rounded(count: int, most: int) -> Rounded:
        words = np.zeros((count, rows.shape[1] // 4), np.int32)
        step, squared = np.zeros((2, count), np.float32)
        return Rounded(np.float32(most), words, step, squared, np.zeros(count, np.int32))

    words = np.zeros((tiles, -(-width // 4), LANES), np.uint32)
    passed = np.zeros((_TOGETHER, -(-tiles // 4) * 4), np.uint16)
    slack = np.zeros(_TOGETHER, np.float32)
    return Prefilter(rows, rounded(len(rows), 127), words, rounded(_TOGETHER, 63), slack, passed)


@inline_kernel
def _round(x: np.ndarray, row: int, centers: np.ndarray, group: int, out: Rounded, at: int) -> None:
    width = x.shape[1]
    squared = top = summed = spread(0.0)
    for axis in range(0, width, LANES):
        offset = read_lanes(x, row * width + axis) - read_lanes(centers, group * width + axis)
        squared += offset * offset
        top = if_less(top, offset * offset, offset * offset, top)
    reach = max(np.sqrt(largest(top)), np.float32(1e-18))
    step, levels = reach / out.most, out.most / reach
    for axis in range(0, width, LANES):
        offset = read_lanes(x, row * width + axis) - read_lanes(centers, group * width + axis)
        whole = nearest_whole(offset * levels)
        write_int8(out.words, (at * width + axis) // 4, whole)
        summed += whole
    out.step[at], out.bias[at] = step, -_OFFSET * np.int32(total(summed))
    out.squared[at] = total(squared) * np.float32(1 - _MARGIN)


@inline_kernel
def _load(
    prefilter: Prefilter, tiles: np.ndarray, first: int, count: int, centers: Any, group: int
) -> None:
    """Lays out a group's candidates. Unused lanes get an infinite length, so never pass."""
    prefilter.passed[:] = 0
    for at in range(count * LANES):
        tile, lane = np.uint64(at // LANES), np.uint64(at % LANES)
        if tiles[first + tile, 0, lane] == np.inf:
            prefilter.candidates.squared[at] = np.inf
            continue
        for axis in range(np.uint64(tiles.shape[1])):
            prefilter.rows[np.uint64(at), axis] = tiles[np.uint64(first) + tile, axis, lane]
        _round(prefilter.rows, at, centers, group, prefilter.candidates, at)
        for word in range(np.uint64(prefilter.tiles.shape[1])):
            prefilter.tiles[tile, word, lane] = prefilter.candidates.words[at, word] ^ _OFFSET_BITS


@inline_kernel
def _mark(prefilter: Prefilter, q: int, tile: int, product: Scalar, squared: Scalar) -> None:
    rest = squared - product * prefilter.visitors.step[q]
    prefilter.passed[q, np.uint64(tile)] = less_bits(rest, prefilter.slack[q])


@inline_kernel
def _estimate(prefilter: Prefilter, count: int) -> None:
    """Marks in `passed` the candidates that may lie within the bounds of the four visitors."""
    own, words = prefilter.visitors, prefilter.tiles.shape[1]
    for tile in range(count):
        a, b = repeat(own.bias[0]), repeat(own.bias[1])
        c, d = repeat(own.bias[2]), repeat(own.bias[3])
        for word in range(words):
            packed = read_indices(prefilter.tiles, (tile * words + word) * LANES)
            a = add_products(a, packed, repeat(own.words[0, np.uint64(word)]))
            b = add_products(b, packed, repeat(own.words[1, np.uint64(word)]))
            c = add_products(c, packed, repeat(own.words[2, np.uint64(word)]))
            d = add_products(d, packed, repeat(own.words[3, np.uint64(word)]))
        step = 2 * read_lanes(prefilter.candidates.step, tile * LANES)
        squared = read_lanes(prefilter.candidates.squared, tile * LANES)
        _mark(prefilter, 0, tile, as_floats(a) * step, squared)
        _mark(prefilter, 1, tile, as_floats(b) * step, squared)
        _mark(prefilter, 2, tile, as_floats(c) * step, squared)
        _mark(prefilter, 3, tile, as_floats(d) * step, squared)


@inline_kernel
def _offer_passed(
    prefilter: Prefilter,
    q: int,
    queries: np.ndarray,
    row: int,
    indices: np.ndarray,
    best: Nearest,
    k: int,
) -> None:
    """Measures the candidates that passed for one visitor, and appends those within its bound."""
    width, passed = queries.shape[1], prefilter.passed[q].view(np.int64)
    for run in range(-(-len(indices) // 64)):
        bits = passed[run]
        while bits:
            at = 64 * run + trailing_zeros(bits)  # type: ignore[call-arg]
            bits &= bits - 1
            summed = spread(0.0)
            for axis in range(0, width, LANES):
                own = read_lanes(queries, row * width + axis)
                gap = read_lanes(prefilter.rows, at * width + axis) - own
                summed += gap * gap
            squared, count = total(summed), best.held[row]
            best.squared[row, count], best.found[row, count] = squared, indices[at]
            best.held[row] += (squared < best.bound[row]) & (indices[at] != best.own[row])
            if count + 1 + LANES >= best.squared.shape[1]:
                keep_nearest(best, row, k)


@inline_kernel
def _foresee(queries: np.ndarray, best: Nearest, row: int) -> None:
    """Fetches what a coming visitor will need: visitors are scattered over the block."""
    for axis in range(0, queries.shape[1], LANES):
        prefetch(queries, row * queries.shape[1] + axis)
    prefetch(best.squared, row * best.squared.shape[1] + best.held[row])
    prefetch(best.found, row * best.squared.shape[1] + best.held[row])


@lean_kernel
def scan(
    prefilter: Prefilter,
    queries: np.ndarray,
    centers: np.ndarray,
    visitors: np.ndarray,
    first_visitor: np.ndarray,
    tiles: np.ndarray,
    indices: np.ndarray,
    first_tile: np.ndarray,
    best: Nearest,
    k: int,
) -> None:
    """As `search.scan`. The queries and the groups' centres are `padded`, and `indices` is flat."""
    for group in range(len(first_tile) - 1):
        first, count = first_tile[group], first_tile[group + 1] - first_tile[group]
        last = first_visitor[group + 1] - 1
        if last < first_visitor[group]:
            continue
        _load(prefilter, tiles, first, count, centers, group)
        members = indices[first * LANES : (first + count) * LANES]
        for v in range(first_visitor[group], last + 1, _TOGETHER):
            for q in range(_TOGETHER):
                row = visitors[min(v + q, last)]
                _round(queries, row, centers, group, prefilter.visitors, q)
                prefilter.slack[q] = best.bound[row] - prefilter.visitors.squared[q]
                _foresee(queries, best, visitors[min(v + q + _TOGETHER, last)])
            _estimate(prefilter, count)
            for q in range(min(_TOGETHER, last + 1 - v)):
                _offer_passed(prefilter, q, queries, np.int64(visitors[v + q]), members, best, k)
