"""The scan of groups of candidates by groups of queries.

With u and r a query q and a candidate x less the centres g and h of their own groups,

    |q - x|² = |q - h|² + |x - g|² - |g - h|² - 2 u·r.

Only the last term needs the pair. A pair is skipped unless 2 u·r = alignment × (|u|² + |r|²) would
bring it within the query's bound; an alignment of 1 skips no neighbour. That test is a sum of a
query's term and a candidate's, so once the candidates are sorted each query scans a prefix of them.
There u·r is estimated from 8-bit codes, and what may be near enough is measured exactly.
"""

from typing import NamedTuple

import numpy as np

from cellsne.kernels._jit import lean_kernel
from cellsne.kernels.neighbors.residual_batch import (
    Batch,
    Candidates,
    Centers,
    from_centers,
    load,
    new_batch,
)
from cellsne.kernels.neighbors.residual_codes import Codes
from cellsne.kernels.neighbors.residual_order import (
    BUCKETS,
    Members,
    Terms,
    Visitors,
    new_order,
    rate_candidates,
    rate_queries,
    sort_candidates,
    sort_queries,
)
from cellsne.kernels.neighbors.residual_pairs import (
    MARKS_A_BATCH,
    TOGETHER,
    Marks,
    Pairs,
    list_pairs,
    mark,
    measure,
    multiply,
    new_pairs,
    offer,
)
from cellsne.kernels.neighbors.search import Nearest
from cellsne.kernels.vector.memory import read, write, write_lanes
from cellsne.kernels.vector.simd import LANES, spread


class Queries(NamedTuple):
    """The arrays by cell have sixteen spare places."""

    rows: np.ndarray  # padded with zeros to a multiple of sixteen values
    first_row: np.ndarray  # of each group
    center: np.ndarray
    codes: Codes
    bias: np.ndarray


class Scratch(NamedTuple):
    batch: Batch
    centers: Centers
    terms: Terms
    members: Members
    visitors: Visitors
    marks: Marks
    pairs: Pairs


def new_scratch(largest_group: int, query_groups: int, width: int) -> Scratch:
    # A mark may reach four tiles beyond a group's end.
    size = (largest_group // LANES + 6) * LANES
    batch, centers = new_batch(size, query_groups, width)
    terms, members, visitors = new_order(size, width)
    return Scratch(batch, centers, terms, members, visitors, *new_pairs(size))


@lean_kernel
def fill_tiles(
    x: np.ndarray, first_row: np.ndarray, first_tile: np.ndarray, tiles: np.ndarray
) -> None:
    """Each group's rows as tiles of its own, with infinity in the lanes left over."""
    width = x.shape[1]
    for group in range(len(first_row) - 1):
        first, start = first_row[group], first_tile[group] * width
        count = first_row[group + 1] - first
        if count % LANES:
            for axis in range(width):
                write_lanes(tiles, (start + count // LANES * width + axis) * LANES, spread(np.inf))
        for row in range(count):
            at = (start + row // LANES * width) * LANES + row % LANES
            for axis in range(width):
                write(tiles, at + axis * LANES, read(x, (first + row) * width + axis))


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

    A group must not visit itself. Each query meets its groups in rising order, so the batches do
    not change what it finds.
    """
    # Numba would compile a step once more for a plain 0, which has a type of its own.
    (batch, centers, terms, members, visitors, marked, pairs), coming = scratch, np.int64(0)
    while coming < len(visits):
        loaded, coming = load(batch, candidates, coming, visits, queries.center, centers)
        for own in range(visits.shape[1]):
            first, stop, listed = queries.first_row[own], queries.first_row[own + 1], np.int64(0)
            for slot in range(loaded):
                centers.number[listed], centers.slot[listed] = batch.group[slot], slot
                listed += visits[batch.group[slot], own]
            if not listed:
                continue
            rows, codes = queries.rows[first:stop], queries.codes
            from_centers(rows, candidates.center, centers, listed, batch.of_queries, np.int64(0))
            words, step, bias = codes.words[first:], codes.step[first:], queries.bias[first:]
            for n in range(listed):
                slot = centers.slot[n]
                group, start = batch.group[slot], batch.start[slot]
                begin, end = candidates.first_row[group], candidates.first_row[group + 1]

                distances = batch.of_candidates[own][start:]
                squared = batch.squared[start : start + end - begin]
                low, high = rate_candidates(terms.key, terms.base, distances, squared, alignment)
                given = batch.of_queries[slot], codes.squared[first:stop], best.bound[first:]
                top = rate_queries(terms.cut, visitors.slack, *given, apart[group, own], alignment)
                if not low < top:
                    continue

                scale = np.float32(BUCKETS) / max(min(high, top) - low, np.float32(1e-30))
                theirs = batch.words[start:], candidates.codes.step[begin:end]
                tiles = sort_candidates(terms, members, *theirs, top, low, scale)
                count = sort_queries(terms, visitors, stop - first, tiles, low, scale)

                offset, marks = candidates.offset + begin, np.int64(0)
                for v in range(0, count, TOGETHER):
                    multiply(members, visitors, v, words, bias, marked.sums)
                    marks = mark(members, visitors, v, step, marked, marks)
                    if marks >= MARKS_A_BATCH or v + TOGETHER >= count:
                        indices = visitors.number, members.number, first, offset
                        runs = list_pairs(marked, marks, *indices, pairs, queries.rows, best)
                        passed, marks = np.int64(pairs.first[runs]), np.int64(0)
                        measure(pairs, passed, queries.rows, batch.rows, start - offset)
                        offer(pairs, runs, best, k)
