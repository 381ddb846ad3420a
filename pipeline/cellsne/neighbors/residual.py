"""The blocked search: each group of cells scans the groups around it, the nearest first.

It is an inverted file with 8-bit residuals. `residual_scan` says how most pairs of two
groups are ruled out unseen, and `calibration` how the recall asked for is reached.
"""

import numpy as np

from cellsne.core.records import Record
from cellsne.kernels.arguments import typed
from cellsne.kernels.neighbors import residual_scan, search
from cellsne.kernels.neighbors.residual_batch import Candidates
from cellsne.kernels.neighbors.residual_codes import Codes, encode_queries, new_codes
from cellsne.kernels.vector.simd import LANES
from cellsne.kernels.vector.tiles import aligned_zeros
from cellsne.neighbors import exact, metrics
from cellsne.neighbors.graph import Neighbors, block_span, count_hits
from cellsne.neighbors.partition import Partition

# Groups are visited in rounds, each of which tightens the bounds for the next. A round ends after
# this many cells, in units of k. The first is exact, and the last takes all that is left.
_ROUNDS = (1, 5, 25, 125)


class Thresholds(Record):
    alignment: np.ndarray  # see `residual_scan`
    remoteness: np.ndarray
    # The rows on which recall is measured, with their true k-th squared distances.
    tested_row: np.ndarray
    tested_bound: np.ndarray


def remoteness(
    apart: np.ndarray, own: np.ndarray, other: np.ndarray, bound: np.ndarray
) -> np.ndarray:
    """A z-score of how unusual a neighbour in another group would be.

    `apart` is the squared distance of the centres, `own` the query's squared residual, and `other`
    the variance of the other group.
    """
    apart, own = apart.astype(float), own.astype(float)
    return (apart + own + other - bound) / np.sqrt(own * other + apart * (own + other) + 1e-200)


def search_block(
    index: int, partition: Partition, thresholds: Thresholds, cells: int, k: int, metric: str
) -> Neighbors:
    start, stop = block_span(index, cells)
    first, last = partition.group_of(np.array([start, stop - 1]))
    own = np.arange(first, last + 1)
    partition = partition.holding(first, last)
    x = partition.cells(own)[start - partition.first_row[first] :][: stop - start]
    first_row = np.clip(partition.first_row[first : last + 2], start, stop) - start
    sizes = np.diff(partition.first_row)
    queries = _as_queries(x, first_row, partition.center[own])
    apart = exact.squared_distances(partition.center, exact.to_tiles(queries.center))[:, : len(own)]
    variance, apart = partition.groups.variance[:, None], np.ascontiguousarray(apart)
    rounds = _rounds(apart + variance / 2, own, sizes, k)

    best = search.new_nearest(np.arange(start, stop), k)
    near = np.flatnonzero((rounds == 0).any(axis=1))
    visits = np.repeat(rounds[near] == 0, np.diff(first_row), axis=1)
    scan_exactly(x, visits, partition.cells(near), partition.first_row[near], sizes[near], best, k)

    scratch = residual_scan.new_scratch(int(sizes.max()), len(own), x.shape[1])
    residuals, alignment = queries.codes.squared[: len(x)], np.float32(thresholds.alignment)
    widest, farthest = np.maximum.reduceat(residuals, first_row[:-1]), thresholds.remoteness
    for number in range(1, rounds.max() + 1):
        search.cut_back(best, k, k // 4)
        # A group goes wherever any of its cells would.
        slack = np.maximum.reduceat(best.bound - residuals, first_row[:-1])
        visits = rounds == number
        other, query = np.nonzero(visits)
        given = widest[query], variance[other, 0], (widest + slack)[query]
        visits[other, query] = remoteness(apart[other, query], *given) <= farthest
        for run, members in partition.runs(visits.any(axis=1)):
            bounds = partition.first_row[run.start : run.stop + 1]
            codes = Codes(
                typed(members.words, np.uint32),
                typed(members.step),
                typed(members.squared),
            )
            candidates = Candidates(
                typed(members.x), bounds - bounds[0], partition.center[run], codes, bounds[0]
            )
            residual_scan.scan(
                scratch, queries, candidates, visits[run], apart[run], alignment, best, k
            )

    found, squared = exact.ranked(best, k)
    return Neighbors(
        index=found,
        distance=metrics.distance(squared, metric, partition.scale),
        hits=count_hits(squared, start, thresholds.tested_row, thresholds.tested_bound),
    )


def _as_queries(x: np.ndarray, first_row: np.ndarray, center: np.ndarray) -> residual_scan.Queries:
    codes, bias = new_codes(len(x) + LANES, x.shape[1]), np.zeros(len(x) + LANES, np.uint32)
    encode_queries(x, first_row, center, codes, bias)
    rows = aligned_zeros((len(x) + LANES, x.shape[1] + -x.shape[1] % LANES), np.float32)
    rows[: len(x), : x.shape[1]] = x
    return residual_scan.Queries(rows, first_row, center, codes, bias)


def _rounds(cost: np.ndarray, own: np.ndarray, sizes: np.ndarray, k: int) -> np.ndarray:
    """(all groups, own groups): the round in which each visits the other."""
    cost = np.ascontiguousarray(cost.T) + np.float32(1e-30)
    cost[np.arange(len(own)), own] = 0
    order = exact.sort_pairs(cost, np.arange(len(sizes), dtype=np.int32))[1]
    # Beyond so many groups, however small, the last round has begun.
    order = order[:, : np.searchsorted(np.cumsum(np.sort(sizes)), _ROUNDS[-1] * k + 2) + 1]
    before = np.cumsum(sizes[order], axis=1) - sizes[order]
    rounds = np.full(cost.shape, len(_ROUNDS), np.uint8)
    # The first round must hold more than k others, or it would give no bound.
    np.put_along_axis(rounds, order, np.searchsorted(np.array(_ROUNDS) * k + 1, before), axis=1)
    return np.ascontiguousarray(rounds.T)


def _tiles_of(x: np.ndarray, first_row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Groups of rows as tiles, and each group's first tile."""
    first_tile = np.append(0, np.cumsum(-(-np.diff(first_row) // LANES)))
    tiles = aligned_zeros((first_tile[-1], x.shape[1], LANES), np.float32)
    residual_scan.fill_tiles(typed(x), first_row, first_tile, tiles)
    return tiles, first_tile


def scan_exactly(
    queries: np.ndarray,
    visits: np.ndarray,
    x: np.ndarray,
    first_row: np.ndarray,
    sizes: np.ndarray,
    best: search.Nearest,
    k: int,
) -> None:
    """`x` holds groups that begin at these rows. `visits` is (groups, queries)."""
    tiles, first_tile = _tiles_of(x, np.append(0, np.cumsum(sizes)))
    shift = np.repeat(first_row - first_tile[:-1] * LANES, np.diff(first_tile) * LANES)
    rows = (np.arange(len(shift)) + shift).astype(np.int32).reshape(-1, LANES)
    group, visitors = np.divmod(np.flatnonzero(visits), len(queries))
    first_visitor = np.searchsorted(group, np.arange(len(sizes) + 1))
    search.scan(queries, visitors.astype(np.int32), first_visitor, tiles, rows, first_tile, best, k)
