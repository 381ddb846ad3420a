"""A quicker scan for groups with many visitors: 8-bit estimates pick the distances worth measuring.

With u and r a query and a candidate less their group's centre, d² = |u|² + |r|² - 2 u·r. Only the
product is estimated, each vector being rounded on a scale of its own.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from cellsne.kernels._jit import lean_kernel, part
from cellsne.kernels.algebra import nearest_whole
from cellsne.kernels.lanes import LANES, Scalar, if_less, largest, less_bits, spread, total
from cellsne.kernels.lists import read_indices
from cellsne.kernels.memory import prefetch, read_lanes
from cellsne.kernels.octets import add_products, as_floats, repeat, write_octets
from cellsne.kernels.search import Nearest, keep_nearest

_TOGETHER = 4
# Estimates are lowered by this share of |u|² + |r|². Their standard error is about a quarter of it
# for 50 components of like size, and at most two thirds, when one component dominates.
_MARGIN = 0.008
# Candidates are stored unsigned, as their octets plus 128.
_OFFSET, _OFFSET_BITS = 128, 0x80808080


class Rounded(NamedTuple):
    """Vectors less a centre, in 8 bits."""

    most: np.float32  # the largest octet
    words: np.ndarray  # (vectors, words)
    step: np.ndarray  # the length of one level
    squared: np.ndarray  # the squared length, less the margin
    bias: np.ndarray  # cancels the offset of the other side in a product


class Sieve(NamedTuple):
    """Scratch space for one group."""

    rows: np.ndarray  # the candidates, padded as the queries are
    candidates: Rounded
    tiles: np.ndarray  # the candidates' words, as (tiles, words, 16)
    visitors: Rounded
    room: np.ndarray  # each visitor's bound, less its own squared length
    passed: np.ndarray  # (visitors, tiles): a bit for each candidate


def padded(x: np.ndarray) -> np.ndarray:
    """Rows filled up with zeros to a multiple of sixteen values."""
    return np.pad(x, ((0, 0), (0, -x.shape[1] % LANES)))


def new_sieve(tiles: int, width: int) -> Sieve:
    rows = padded(np.zeros((tiles * LANES, width), np.float32))

    def rounded(count: int, most: int) -> Rounded:
        words = np.zeros((count, rows.shape[1] // 4), np.int32)
        step, squared = np.zeros((2, count), np.float32)
        return Rounded(np.float32(most), words, step, squared, np.zeros(count, np.int32))

    words = np.zeros((tiles, -(-width // 4), LANES), np.uint32)
    passed = np.zeros((_TOGETHER, -(-tiles // 4) * 4), np.uint16)
    room = np.zeros(_TOGETHER, np.float32)
    return Sieve(rows, rounded(len(rows), 127), words, rounded(_TOGETHER, 63), room, passed)


@part
def _round(x: np.ndarray, row: int, centres: np.ndarray, group: int, out: Rounded, at: int) -> None:
    width = x.shape[1]
    squared = top = summed = spread(0.0)
    for axis in range(0, width, LANES):
        offset = read_lanes(x, row * width + axis) - read_lanes(centres, group * width + axis)
        squared += offset * offset
        top = if_less(top, offset * offset, offset * offset, top)
    reach = max(np.sqrt(largest(top)), np.float32(1e-18))
    step, levels = reach / out.most, out.most / reach
    for axis in range(0, width, LANES):
        offset = read_lanes(x, row * width + axis) - read_lanes(centres, group * width + axis)
        whole = nearest_whole(offset * levels)
        write_octets(out.words, (at * width + axis) // 4, whole)
        summed += whole
    out.step[at], out.bias[at] = step, -_OFFSET * np.int32(total(summed))
    out.squared[at] = total(squared) * np.float32(1 - _MARGIN)


@part
def _load(
    sieve: Sieve, tiles: np.ndarray, first: int, count: int, centres: Any, group: int
) -> None:
    """Lays out a group's candidates. Unused lanes get an infinite length, so never pass."""
    sieve.passed[:] = 0
    for at in range(count * LANES):
        tile, lane = np.uint64(at // LANES), np.uint64(at % LANES)
        if tiles[first + tile, 0, lane] == np.inf:
            sieve.candidates.squared[at] = np.inf
            continue
        for axis in range(np.uint64(tiles.shape[1])):
            sieve.rows[np.uint64(at), axis] = tiles[np.uint64(first) + tile, axis, lane]
        _round(sieve.rows, at, centres, group, sieve.candidates, at)
        for word in range(np.uint64(sieve.tiles.shape[1])):
            sieve.tiles[tile, word, lane] = sieve.candidates.words[at, word] ^ _OFFSET_BITS


@part
def _mark(sieve: Sieve, q: int, tile: int, product: Scalar, squared: Scalar) -> None:
    rest = squared - product * sieve.visitors.step[q]
    sieve.passed[q, np.uint64(tile)] = less_bits(rest, sieve.room[q])


@part
def _estimate(sieve: Sieve, count: int) -> None:
    """Marks in `passed` the candidates that may lie within the bounds of the four visitors."""
    own, words = sieve.visitors, sieve.tiles.shape[1]
    for tile in range(count):
        a, b = repeat(own.bias[0]), repeat(own.bias[1])
        c, d = repeat(own.bias[2]), repeat(own.bias[3])
        for word in range(words):
            octets = read_indices(sieve.tiles, (tile * words + word) * LANES)
            a = add_products(a, octets, repeat(own.words[0, np.uint64(word)]))
            b = add_products(b, octets, repeat(own.words[1, np.uint64(word)]))
            c = add_products(c, octets, repeat(own.words[2, np.uint64(word)]))
            d = add_products(d, octets, repeat(own.words[3, np.uint64(word)]))
        step = 2 * read_lanes(sieve.candidates.step, tile * LANES)
        squared = read_lanes(sieve.candidates.squared, tile * LANES)
        _mark(sieve, 0, tile, as_floats(a) * step, squared)
        _mark(sieve, 1, tile, as_floats(b) * step, squared)
        _mark(sieve, 2, tile, as_floats(c) * step, squared)
        _mark(sieve, 3, tile, as_floats(d) * step, squared)


@part
def _offer_passed(
    sieve: Sieve, q: int, queries: np.ndarray, row: int, indices: np.ndarray, best: Nearest, k: int
) -> None:
    """Measures the candidates that passed for one visitor, and appends those within its bound."""
    width, passed = queries.shape[1], sieve.passed[q].view(np.int64)
    for run in range(-(-len(indices) // 64)):
        bits = passed[run]
        while bits:
            at = 64 * run + trailing_zeros(bits)  # type: ignore[call-arg]
            bits &= bits - 1
            summed = spread(0.0)
            for axis in range(0, width, LANES):
                own = read_lanes(queries, row * width + axis)
                gap = read_lanes(sieve.rows, at * width + axis) - own
                summed += gap * gap
            squared, count = total(summed), best.held[row]
            best.squared[row, count], best.found[row, count] = squared, indices[at]
            best.held[row] += (squared < best.bound[row]) & (indices[at] != best.own[row])
            if count + 1 + LANES >= best.squared.shape[1]:
                keep_nearest(best, row, k)


@part
def _foresee(queries: np.ndarray, best: Nearest, row: int) -> None:
    """Fetches what a coming visitor will need: visitors are scattered over the block."""
    for axis in range(0, queries.shape[1], LANES):
        prefetch(queries, row * queries.shape[1] + axis)
    prefetch(best.squared, row * best.squared.shape[1] + best.held[row])
    prefetch(best.found, row * best.squared.shape[1] + best.held[row])


@lean_kernel
def scan(
    sieve: Sieve,
    queries: np.ndarray,
    centres: np.ndarray,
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
        _load(sieve, tiles, first, count, centres, group)
        members = indices[first * LANES : (first + count) * LANES]
        for v in range(first_visitor[group], last + 1, _TOGETHER):
            for q in range(_TOGETHER):
                row = visitors[min(v + q, last)]
                _round(queries, row, centres, group, sieve.visitors, q)
                sieve.room[q] = best.bound[row] - sieve.visitors.squared[q]
                _foresee(queries, best, visitors[min(v + q + _TOGETHER, last)])
            _estimate(sieve, count)
            for q in range(min(_TOGETHER, last + 1 - v)):
                _offer_passed(sieve, q, queries, np.int64(visitors[v + q]), members, best, k)
