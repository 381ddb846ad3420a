"""Sorts a group of candidates and one of queries, so that each query need scan only a prefix.

A candidate's `key` and a query's `cut` are their terms in the test of `residual_scan`: the pair is
skipped unless key < cut. `base` and `slack` are their terms in the estimate of the pair's distance.
"""

from typing import Any, NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel
from cellsne.kernels.vector.memory import gather, read_lanes, write, write_lanes
from cellsne.kernels.vector.simd import LANES, if_less, largest, less_bits, spread
from cellsne.kernels.vector.simd_indices import append, read_indices, write_whole
from cellsne.kernels.vector.tiles import COLUMNS, aligned_zeros, write_tile

BUCKETS = 64
# Estimates are lowered by this share of |u|² + |r|², about three times their standard error.
_MARGIN = np.float32(0.008)
# And by this share of the other terms, for the rounding of their sum.
_SHORTER = np.float32(1 - 4e-6)
_INFINITY = np.float32(np.inf)


class Terms(NamedTuple):
    """Each cell's terms, and the lists of the counting sorts."""

    key: np.ndarray
    base: np.ndarray
    cut: np.ndarray
    counting: np.ndarray  # 0, 1, 2, ...
    listed: np.ndarray
    bucket: np.ndarray
    ends: np.ndarray
    places: np.ndarray


class Members(NamedTuple):
    """The candidates by rising key."""

    number: np.ndarray  # within their group
    words: np.ndarray  # their codes, as tiles
    step: np.ndarray
    base: np.ndarray


class Visitors(NamedTuple):
    """The queries by falling length of prefix."""

    number: np.ndarray  # within their group
    tiles: np.ndarray  # the length
    slack: np.ndarray  # in the group's own order


def new_order(size: int, width: int) -> tuple[Terms, Members, Visitors]:
    """`size` is a multiple of sixteen, and exceeds the largest group by 64 at least."""
    key, base, cut, step, sorted_base, slack = aligned_zeros((6, size), np.float32)
    listed, bucket, places, member, visitor, tiles = aligned_zeros((6, size), np.uint32)
    counting, ends = np.arange(size, dtype=np.uint32), np.zeros(BUCKETS + 1, np.uint32)
    words = aligned_zeros((size // LANES + COLUMNS, -(-width // 4), LANES), np.float32)
    return (
        Terms(key, base, cut, counting, listed, bucket, ends, places),
        Members(member, words, step, sorted_base),
        Visitors(visitor, tiles, slack),
    )


@inline_kernel
def rate_candidates(
    key: np.ndarray, base: np.ndarray, distances: Any, squared: Any, alignment: np.float32
) -> tuple[np.float32, np.float32]:
    """Fills `key` and `base`. Returns the least and the greatest key."""
    low, high = spread(_INFINITY), spread(-_INFINITY)
    for at in range(0, len(squared), LANES):
        distance, length = read_lanes(distances, at) * _SHORTER, read_lanes(squared, at)
        keys = distance - alignment * length
        write_lanes(key, at, keys)
        write_lanes(base, at, distance - _MARGIN * length)
        low = if_less(keys, low, keys, low)
        high = if_less(keys, _INFINITY, if_less(high, keys, keys, high), high)
    return -largest(-1 * low), largest(high)


@inline_kernel
def rate_queries(
    cut: np.ndarray,
    slack: np.ndarray,
    distances: np.ndarray,
    squared: np.ndarray,
    bound: np.ndarray,
    apart: np.float32,
    alignment: np.float32,
) -> np.float32:
    """Fills `cut` and `slack`. Returns the greatest cut."""
    high = spread(-_INFINITY)
    for at in range(0, len(squared), LANES):
        room = read_lanes(bound, at) + apart - read_lanes(distances, at) * _SHORTER
        length = read_lanes(squared, at)
        cuts = room + alignment * length
        write_lanes(cut, at, cuts)
        write_lanes(slack, at, room + _MARGIN * length)
        high = if_less(high, cuts, cuts, high)
    return largest(high)


@inline_kernel
def _write_buckets(bucket: np.ndarray, at: int, values: Any, low: Any, scale: Any) -> None:
    """A value that is not above `low` gets the first."""
    place, last = (values - low) * scale, np.float32(BUCKETS - 1)
    write_whole(bucket, at, if_less(0, place, if_less(place, last, place, last), 0))


@inline_kernel
def sort_candidates(
    own: Terms,
    members: Members,
    words: np.ndarray,
    step: np.ndarray,
    top: Any,
    low: Any,
    scale: Any,
) -> int:
    """Lays out those whose key is under `top`, by bucket. Returns the tiles that they fill."""
    listed, ends, one = 0, own.ends, np.uint32(1)
    for at in range(0, len(step), LANES):
        key = read_lanes(own.key, at)
        _write_buckets(own.bucket, at, key, low, scale)
        listed = append(own.listed, listed, read_indices(own.counting, at), less_bits(key, top))
    for bucket in range(BUCKETS + 1):
        ends[bucket] = 0
    for n in range(np.uint64(listed)):
        ends[own.bucket[own.listed[n]] + one] += one
    for bucket in range(1, BUCKETS):
        ends[bucket] += ends[bucket - 1]
    for n in range(np.uint64(listed)):
        member = own.listed[n]
        bucket = own.bucket[member]
        place = ends[bucket]
        members.number[place], ends[bucket] = member, place + one
    write_whole(members.number, listed, spread(0.0))
    width = members.words.shape[1]
    for at in range(0, listed, LANES):
        write_tile(members.words, at * width, words, width, members.number, at)
        write_lanes(members.step, at, 2 * gather(step, members.number, at))
        write_lanes(members.base, at, gather(own.base, members.number, at))
    write_lanes(members.base, listed, spread(_INFINITY))
    return (listed + LANES - 1) // LANES


@inline_kernel
def sort_queries(
    own: Terms, visitors: Visitors, count: int, tiles: int, low: Any, scale: Any
) -> int:
    """Lists those that reach a candidate, with the tiles that each needs, the most first."""
    listed, places, one = 0, own.places, np.uint32(1)
    for at in range(0, count, LANES):
        cut = read_lanes(own.cut, at)
        _write_buckets(own.bucket, at, cut, low, scale)
        listed = append(own.listed, listed, read_indices(own.counting, at), less_bits(low, cut))
    for at in range(tiles + 2):
        places[at] = 0
    # From here on, `ends` holds the tiles that a query in each bucket is spared.
    for bucket in range(BUCKETS):
        own.ends[bucket] = tiles - (own.ends[bucket] + LANES - 1) // LANES
    for n in range(np.uint64(listed)):
        own.bucket[own.listed[n]] = spared = own.ends[own.bucket[own.listed[n]]]
        places[spared + one] += one
    for at in range(1, tiles):
        places[at] += places[at - 1]
    for n in range(np.uint64(listed)):
        visitor = own.listed[n]
        spared = own.bucket[visitor]
        place = places[spared]
        visitors.number[place], visitors.tiles[place], places[spared] = (
            visitor,
            tiles - spared,
            place + one,
        )
    # The last four are filled up with a query that nothing can pass for.
    write_whole(visitors.number, listed, spread(count))
    write(visitors.slack, count, -_INFINITY)
    return listed
