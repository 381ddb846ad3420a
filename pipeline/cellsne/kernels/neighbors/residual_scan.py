"""The scan of one group of candidates by one group of queries.

With u and r a query q and a candidate x less the centres g and h of their own groups,

    |q - x|² = |q - h|² + |x - g|² - |g - h|² - 2 u·r.

Only the last term needs the pair. A pair is skipped unless 2 u·r = alignment × (|u|² + |r|²) would
bring it within the query's bound; an alignment of 1 skips no neighbour. That test is a sum of a
query's term and a candidate's, so once the candidates are sorted each query scans a prefix of them.
There u·r is estimated from 8-bit codes, and what may be near enough is measured exactly.
"""

from typing import Any, NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels._numba_internals import trailing_zeros
from cellsne.kernels.neighbors.residual_codes import Codes
from cellsne.kernels.neighbors.search import Nearest, keep_nearest
from cellsne.kernels.vector.int8_dot import add_pairs, as_floats, join_pairs, repeat
from cellsne.kernels.vector.memory import prefetch, read, read_lanes, write, write_lanes
from cellsne.kernels.vector.simd import (
    LANES,
    Scalar,
    if_less,
    largest,
    less_bits,
    multiply_add,
    spread,
    total,
)
from cellsne.kernels.vector.simd_indices import append, read_indices

_TOGETHER = 4
_BUCKETS = 64
# Estimates are lowered by this share of |u|² + |r|², about three times their standard error.
_MARGIN = np.float32(0.008)
# And by this share of the other terms, for the rounding of their sum.
_SHORTER = np.float32(1 - 4e-6)
_PAIRS_A_BATCH, _VALUES_AHEAD = 256, 256
_INFINITY = np.float32(np.inf)


class Queries(NamedTuple):
    rows: np.ndarray  # padded with zeros to a multiple of sixteen values
    tiles: np.ndarray  # each group starts a new one
    first_row: np.ndarray  # of each group
    first_tile: np.ndarray
    center: np.ndarray
    codes: Codes  # `squared` and the bounds have sixteen spare places
    bias: np.ndarray


class Candidates(NamedTuple):
    """Consecutive groups."""

    rows: np.ndarray
    first_row: np.ndarray
    center: np.ndarray
    codes: Codes
    offset: int  # the index of the first


class Scratch(NamedTuple):
    # The candidates of one group.
    rows: np.ndarray
    tiles: np.ndarray
    squared: np.ndarray
    # For a pair of groups: each cell's term in the test, and in the estimate.
    key: np.ndarray
    base: np.ndarray
    cut: np.ndarray
    slack: np.ndarray
    # The sorts.
    numbers: np.ndarray
    listed: np.ndarray
    bucket: np.ndarray
    ends: np.ndarray
    places: np.ndarray
    # The sorted candidates, their codes as tiles, and the queries by falling length of prefix.
    member: np.ndarray
    words: np.ndarray
    step: np.ndarray
    sorted_base: np.ndarray
    visitor: np.ndarray
    length: np.ndarray
    # What is to be measured: a bit for each of four queries' candidates, and then pairs.
    passed: np.ndarray
    pair_query: np.ndarray
    pair_member: np.ndarray


def new_scratch(largest_group: int, width: int) -> Scratch:
    tiles = largest_group // LANES + 4
    size = tiles * LANES

    def floats() -> np.ndarray:
        return np.zeros(size, np.float32)

    def indices(length: int = size) -> np.ndarray:
        return np.zeros(length, np.uint32)

    pairs = _PAIRS_A_BATCH + _TOGETHER * size
    return Scratch(
        rows=np.zeros((size, width + -width % LANES), np.float32),
        tiles=np.zeros((tiles, width, LANES), np.float32),
        **{name: floats() for name in ("squared", "key", "base", "cut", "slack", "step")},
        **{name: indices() for name in ("listed", "bucket", "member", "visitor", "length")},
        sorted_base=floats(),
        numbers=np.arange(size, dtype=np.uint32),
        ends=indices(_BUCKETS + 2),
        places=indices(tiles + 2),
        words=np.zeros((tiles, -(-width // 4), LANES), np.uint32),
        passed=np.zeros((_TOGETHER, tiles + 4 - tiles % 4), np.uint16),
        pair_query=indices(pairs),
        pair_member=indices(pairs),
    )


@lean_kernel
def fill_tiles(x: np.ndarray, first_row: np.ndarray, first_tile: np.ndarray, tiles: Any) -> None:
    """Each group's rows as tiles of its own, with infinity in the lanes left over."""
    for group in range(len(first_row) - 1):
        rows = x[first_row[group] : first_row[group + 1]]
        _transpose(rows, tiles[first_tile[group] : first_tile[group + 1]])


@inline_kernel
def _transpose(rows: np.ndarray, tiles: np.ndarray) -> None:
    width = rows.shape[1]
    for tile in range(len(rows) // LANES + (len(rows) % LANES > 0)):
        count = min(LANES, len(rows) - tile * LANES)
        if count < LANES:
            tiles[tile] = _INFINITY
        for lane in range(count):
            for axis in range(width):
                value = read(rows, (tile * LANES + lane) * width + axis)
                write(tiles, (tile * width + axis) * LANES + lane, value)


@inline_kernel
def _load(scratch: Scratch, candidates: Candidates, first: int, count: int) -> None:
    rows = candidates.rows[first : first + count]
    _transpose(rows, scratch.tiles)
    width, padded = rows.shape[1], scratch.rows.shape[1]
    whole = width - width % LANES
    for at in range(count):
        write(scratch.squared, at, read(candidates.codes.squared, first + at))
        for axis in range(0, whole, LANES):
            write_lanes(scratch.rows, at * padded + axis, read_lanes(rows, at * width + axis))
        for axis in range(whole, width):
            write(scratch.rows, at * padded + axis, read(rows, at * width + axis))


@inline_kernel
def _from_center(tiles: np.ndarray, tile: int, center: np.ndarray) -> Scalar:
    """Squared distances of a tile's cells, in two sums that do not wait for each other."""
    width = len(center)
    even = odd = spread(0.0)
    for axis in range(0, width - 1, 2):
        gap = read_lanes(tiles, (tile * width + axis) * LANES) - read(center, axis)
        even = multiply_add(gap, gap, even)
        gap = read_lanes(tiles, (tile * width + axis + 1) * LANES) - read(center, axis + 1)
        odd = multiply_add(gap, gap, odd)
    if width % 2:
        gap = read_lanes(tiles, (tile * width + width - 1) * LANES) - read(center, width - 1)
        even = multiply_add(gap, gap, even)
    return even + odd


@inline_kernel
def _rate_candidates(
    scratch: Scratch, count: int, center: np.ndarray, alignment: np.float32
) -> tuple[np.float32, np.float32]:
    """Fills `key` and `base`. Returns the least and the greatest key."""
    low, high = spread(_INFINITY), spread(-_INFINITY)
    for at in range(0, count, LANES):
        distance = _from_center(scratch.tiles, at // LANES, center) * _SHORTER
        squared = read_lanes(scratch.squared, at)
        key = distance - alignment * squared
        write_lanes(scratch.key, at, key)
        write_lanes(scratch.base, at, distance - _MARGIN * squared)
        low = if_less(key, low, key, low)
        high = if_less(key, _INFINITY, if_less(high, key, key, high), high)
    return -largest(-1 * low), largest(high)


@inline_kernel
def _rate_queries(
    scratch: Scratch,
    queries: Queries,
    own: int,
    center: np.ndarray,
    apart: np.float32,
    bound: np.ndarray,
    alignment: np.float32,
) -> np.float32:
    """Fills `cut` and `slack`. Returns the greatest cut."""
    first, high = queries.first_row[own], spread(-_INFINITY)
    for at in range(0, queries.first_row[own + 1] - first, LANES):
        distance = _from_center(queries.tiles, queries.first_tile[own] + at // LANES, center)
        slack = read_lanes(bound, first + at) + apart - distance * _SHORTER
        squared = read_lanes(queries.codes.squared, first + at)
        cut = slack + alignment * squared
        write_lanes(scratch.cut, at, cut)
        write_lanes(scratch.slack, at, slack + _MARGIN * squared)
        high = if_less(high, cut, cut, high)
    return largest(high)


@inline_kernel
def _bucket_of(value: np.float32, low: np.float32, scale: np.float32) -> np.uint32:
    return np.uint32(np.int32(min((value - low) * scale, np.float32(_BUCKETS - 1))))


@inline_kernel
def _sort_candidates(
    scratch: Scratch,
    codes: Codes,
    first: int,
    count: int,
    top: np.float32,
    low: np.float32,
    scale: np.float32,
) -> None:
    """Lays out those whose key is under `top`, by bucket. `ends` gets each bucket's end."""
    listed, ends = 0, scratch.ends
    for at in range(0, count, LANES):
        wanted = less_bits(read_lanes(scratch.key, at), top)
        listed = append(scratch.listed, listed, read_indices(scratch.numbers, at), wanted)
    ends[:] = 0
    for n in range(np.uint64(listed)):
        scratch.bucket[n] = bucket = _bucket_of(scratch.key[scratch.listed[n]], low, scale)
        ends[bucket + np.uint32(1)] += 1
    for bucket in range(1, _BUCKETS):
        ends[bucket] += ends[bucket - 1]
    for n in range(np.uint64(listed)):
        member, place = scratch.listed[n], np.uint64(ends[scratch.bucket[n]])
        ends[scratch.bucket[n]] += 1
        source = np.uint64(first) + member
        scratch.member[place], scratch.sorted_base[place] = member, scratch.base[member]
        scratch.step[place] = 2 * codes.step[source]
        tile, lane = place // np.uint64(LANES), place % np.uint64(LANES)
        for word in range(np.uint64(codes.words.shape[1])):
            scratch.words[tile, word, lane] = codes.words[source, word]
    write_lanes(scratch.sorted_base, listed, spread(_INFINITY))


@inline_kernel
def _sort_queries(
    scratch: Scratch, count: int, tiles: int, low: np.float32, scale: np.float32
) -> int:
    """Lists those that reach a candidate, with the tiles that each needs, the most first."""
    listed, places = 0, scratch.places[: tiles + 2]
    for at in range(0, count, LANES):
        wanted = less_bits(low, read_lanes(scratch.cut, at))
        listed = append(scratch.listed, listed, read_indices(scratch.numbers, at), wanted)
    places[:] = 0
    for n in range(np.uint64(listed)):
        reached = scratch.ends[_bucket_of(scratch.cut[scratch.listed[n]], low, scale)]
        scratch.bucket[n] = spared = np.uint32(tiles - (reached + LANES - 1) // LANES)
        places[spared + np.uint32(1)] += 1
    for at in range(1, tiles):
        places[at] += places[at - 1]
    for n in range(np.uint64(listed)):
        place = places[scratch.bucket[n]]
        places[scratch.bucket[n]] += 1
        scratch.visitor[place], scratch.length[place] = scratch.listed[n], tiles - scratch.bucket[n]
    return listed


@inline_kernel
def _estimate(scratch: Scratch, queries: Queries, first: int, own: tuple, tiles: int) -> None:
    """Marks in `passed` the candidates that may lie within the bounds of four queries."""
    codes, words = queries.codes, scratch.words.shape[1]
    rows = (
        np.uint64(first + own[0]),
        np.uint64(first + own[1]),
        np.uint64(first + own[2]),
        np.uint64(first + own[3]),
    )
    for tile in range(tiles):
        a, b = repeat(queries.bias[rows[0]]), repeat(queries.bias[rows[1]])
        c, d = repeat(queries.bias[rows[2]]), repeat(queries.bias[rows[3]])
        for word in range(words):
            packed = read_indices(scratch.words, (tile * words + word) * LANES)
            a = add_pairs(a, packed, repeat(codes.words[rows[0], np.uint64(word)]))
            b = add_pairs(b, packed, repeat(codes.words[rows[1], np.uint64(word)]))
            c = add_pairs(c, packed, repeat(codes.words[rows[2], np.uint64(word)]))
            d = add_pairs(d, packed, repeat(codes.words[rows[3], np.uint64(word)]))
        _mark(scratch, 0, tile, a, codes.step[rows[0]], scratch.slack[own[0]])
        _mark(scratch, 1, tile, b, codes.step[rows[1]], scratch.slack[own[1]])
        _mark(scratch, 2, tile, c, codes.step[rows[2]], scratch.slack[own[2]])
        _mark(scratch, 3, tile, d, codes.step[rows[3]], scratch.slack[own[3]])


@inline_kernel
def _mark(scratch: Scratch, q: int, tile: int, sums: Any, step: Any, slack: Any) -> None:
    product = as_floats(join_pairs(sums)) * step * read_lanes(scratch.step, tile * LANES)
    rest = read_lanes(scratch.sorted_base, tile * LANES) - product
    scratch.passed[q, np.uint64(tile)] = less_bits(rest, slack)


@inline_kernel
def _list_passed(scratch: Scratch, q: int, row: int, tiles: int, pairs: int) -> int:
    runs = scratch.passed[q].view(np.int64)
    for run in range(0, tiles, 4):
        bits = runs[run // 4] & (-1 if tiles - run >= 4 else (1 << LANES * (tiles - run)) - 1)
        while bits:
            place = LANES * run + trailing_zeros(bits)  # type: ignore[call-arg]
            bits &= bits - 1
            scratch.pair_query[np.uint64(pairs)] = row
            scratch.pair_member[np.uint64(pairs)] = scratch.member[np.uint64(place)]
            pairs += 1
    return pairs


@inline_kernel
def _foresee(rows: np.ndarray, best: Nearest, row: int) -> None:
    """Fetches what measuring a query will need, while the estimates keep the CPU busy."""
    for axis in range(0, rows.shape[1], LANES):
        prefetch(rows, row * rows.shape[1] + axis)
    end = row * best.squared.shape[1] + best.held[np.uint64(row)]
    prefetch(best.squared, end)
    prefetch(best.found, end)


@inline_kernel
def _next_tiles(queries: Queries, visits: np.ndarray, own: int) -> tuple[int, int]:
    """The values of `queries.tiles` that belong to the next group to visit."""
    for coming in range(own + 1, len(visits)):
        if visits[coming]:
            size = queries.tiles.shape[1] * LANES
            return queries.first_tile[coming] * size, queries.first_tile[coming + 1] * size
    return 0, 0


@inline_kernel
def _measure(
    scratch: Scratch, pairs: int, rows: np.ndarray, offset: int, best: Nearest, k: int
) -> None:
    """Appends those of the listed pairs that lie within their query's bound."""
    width, capacity = rows.shape[1], best.squared.shape[1]
    for pair in range(np.uint64(pairs)):
        row, member = scratch.pair_query[pair], scratch.pair_member[pair]
        summed = spread(0.0)
        for axis in range(0, width, LANES):
            own = read_lanes(rows, row * width + axis)
            gap = read_lanes(scratch.rows, member * width + axis) - own
            summed += gap * gap
        squared, count = total(summed), np.uint64(best.held[row])
        best.squared[row, count], best.found[row, count] = squared, offset + member
        best.held[row] += squared < best.bound[row]
        if np.int64(count) + 1 + LANES >= capacity:
            keep_nearest(best, np.int64(row), k)


@lean_kernel
def scan(
    scratch: Scratch,
    queries: Queries,
    candidates: Candidates,
    visits: np.ndarray,
    apart: np.ndarray,
    alignment: np.float32,
    best: Nearest,
    k: int,
) -> None:
    """`visits` and `apart`, the squared distances of centres, are (candidates' groups, queries').

    A group must not visit itself.
    """
    for group in range(len(visits)):
        first, is_loaded, pairs = candidates.first_row[group], False, 0
        count, offset = candidates.first_row[group + 1] - first, candidates.offset + first
        for own in range(visits.shape[1]):
            if not visits[group, own]:
                continue
            if not is_loaded:
                _load(scratch, candidates, first, count)
                is_loaded = True
            low, high = _rate_candidates(scratch, count, queries.center[own], alignment)
            given = candidates.center[group], apart[group, own], best.bound, alignment
            top = _rate_queries(scratch, queries, own, *given)
            if not low < top:
                continue
            scale = np.float32(_BUCKETS) / max(min(high, top) - low, np.float32(1e-30))
            _sort_candidates(scratch, candidates.codes, first, count, top, low, scale)
            start, stop = queries.first_row[own], queries.first_row[own + 1]
            last = _sort_queries(scratch, stop - start, -(-count // LANES), low, scale) - 1
            ahead, end = _next_tiles(queries, visits[group], own)
            for v in range(0, last + 1, _TOGETHER):
                for at in range(ahead, min(ahead + _VALUES_AHEAD, end), LANES):
                    prefetch(queries.tiles, at)
                ahead += _VALUES_AHEAD
                four = (
                    scratch.visitor[v],
                    scratch.visitor[min(v + 1, last)],
                    scratch.visitor[min(v + 2, last)],
                    scratch.visitor[min(v + 3, last)],
                )
                tiles = np.int64(scratch.length[v])
                _estimate(scratch, queries, start, four, tiles)
                for q in range(min(_TOGETHER, last + 1 - v)):
                    row, before = start + scratch.visitor[v + q], pairs
                    pairs = _list_passed(scratch, q, row, tiles, pairs)
                    if pairs > before:
                        _foresee(queries.rows, best, row)
                if pairs >= _PAIRS_A_BATCH:
                    _measure(scratch, pairs, queries.rows, offset, best, k)
                    pairs = 0
        _measure(scratch, pairs, queries.rows, offset, best, k)


@lean_kernel
def tighten(best: Nearest, k: int) -> None:
    """Cuts back the rows that have grown enough to make it pay."""
    for row in range(len(best.held)):
        if best.held[row] > k + k // 4 or best.bound[row] == _INFINITY:
            keep_nearest(best, row, k)
