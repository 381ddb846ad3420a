"""The exact search, and version 1 of the blocked one, which the maps of release 0.2 rest on.

A first round over the groups around its own gives a cell a bound on its k-th distance. A second
visits every other group whose z-score against that bound is under a threshold. The threshold is set
on a sample with known neighbours so as to reach the recall asked for; a second sample measures it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from cellsne.core.blocks import Workspace
from cellsne.core.records import Rows
from cellsne.kernels.arguments import typed
from cellsne.kernels.neighbors import quantized_prefilter, search
from cellsne.kernels.vector.simd import LANES
from cellsne.neighbors import exact, metrics
from cellsne.neighbors.graph import Neighbors, block_span, count_hits
from cellsne.neighbors.groups import Arranged, group_cells

RECALL_SAMPLE = 500
_CALIBRATION_SAMPLE = 1000
# Of the misses that the recall allows, this share is aimed at; the rest covers sampling error.
_MISSES_USED = 0.8
_FIRST_ROUND_CELLS = 8  # times k
_GROUPS_PER_READ = 64
# With fewer components or visitors, rounding a group to 8 bits costs more than it saves.
_PREFILTER_WIDTH, _PREFILTER_VISITORS = 24, 64


def _only(chosen: np.ndarray, visitors: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """The visitors of the chosen groups, and where each group's begin."""
    return visitors[np.repeat(chosen, counts)], np.append(0, np.cumsum(counts * chosen))


class _Searcher:
    """Searches the arranged cells, reading only the tiles that it needs."""

    def __init__(self, arranged: Arranged, k: int) -> None:
        self.arranged, self.k = arranged, k
        self.size = arranged.group_size
        self.center, self.variance = (
            typed(arranged.center),
            typed(arranged.variance),
        )
        self.first_row = np.append(0, np.cumsum(self.size))
        self.first_tile = np.append(0, np.cumsum(-(-self.size // LANES)))

    def group_of(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.first_row, rows, side="right") - 1

    def tiles(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The tiles of a range of groups, and the row in each of their lanes."""
        bounds = self.first_tile[first : stop + 1]
        shift = np.repeat(self.first_row[first:stop] - bounds[:-1] * LANES, np.diff(bounds) * LANES)
        rows = (np.arange(bounds[0] * LANES, bounds[-1] * LANES) + shift).astype(np.int32)
        tiles = self.arranged.rows(int(bounds[0]), int(bounds[-1])).tiles
        return typed(tiles), rows.reshape(-1, LANES)

    def cells(self, start: int, stop: int) -> np.ndarray:
        first, last = self.group_of(np.array([start, stop - 1]))
        skipped = start - self.first_row[first]
        return exact.from_tiles(self.tiles(first, last + 1)[0])[skipped : skipped + stop - start]

    def surroundings(self, groups: np.ndarray) -> np.ndarray:
        """(all groups, given groups): which make up the first round of each one's cells."""
        cost = exact.squared_distances(self.center[groups], exact.to_tiles(self.center))
        cost = cost[:, : len(self.size)] + self.variance / 2
        order = exact.sort_pairs(cost, np.arange(len(self.size), dtype=np.int32))[1]
        before = np.cumsum(self.size[order], axis=1) - self.size[order]
        chosen = np.empty(order.shape, bool)
        np.put_along_axis(chosen, order, before <= _FIRST_ROUND_CELLS * self.k, axis=1)
        return np.ascontiguousarray(chosen.T)

    def visit(
        self, queries: np.ndarray, best: search.Nearest, wanted: Callable, prefiltered: bool = False
    ) -> None:
        """`wanted(groups)` says, for a slice of the groups, which queries visit each."""
        if prefiltered:
            scratch = quantized_prefilter.new_prefilter(
                np.diff(self.first_tile).max(), queries.shape[1]
            )
            wide, centers = (
                quantized_prefilter.padded(queries),
                quantized_prefilter.padded(self.center),
            )
        for start in range(0, len(self.size), _GROUPS_PER_READ):
            visits = wanted(slice(start, start + _GROUPS_PER_READ))
            pairs = np.flatnonzero(visits)
            if not len(pairs):
                continue
            first, stop = pairs[0] // len(queries), pairs[-1] // len(queries) + 1
            counts = np.diff(np.searchsorted(pairs, np.arange(first, stop + 1) * len(queries)))
            visitors = (pairs - np.repeat(np.arange(first, stop) * len(queries), counts)).astype(
                np.int32
            )
            tiles, rows = self.tiles(start + first, start + stop)
            first_tile = self.first_tile[start + first : start + stop + 1]
            rest = first_tile - first_tile[0], best, self.k
            is_busy = prefiltered & (counts >= _PREFILTER_VISITORS)
            search.scan(queries, *_only(~is_busy, visitors, counts), tiles, rows, *rest)
            if is_busy.any():
                own = centers[start + first : start + stop]
                busy = _only(is_busy, visitors, counts)
                quantized_prefilter.scan(scratch, wide, own, *busy, tiles, rows.ravel(), *rest)
        search.settle(best, self.k)

    def first_round(self, queries: np.ndarray, rows: np.ndarray) -> tuple[search.Nearest, Callable]:
        """For ascending `rows`: what was found, and a function that scores a slice of the groups.

        A group that a query has already visited scores NaN.
        """
        groups, members = np.unique(self.group_of(rows), return_counts=True)
        around = self.surroundings(groups)
        best = search.new_nearest(rows, self.k)

        def visited(some: slice) -> np.ndarray | np.bool_:
            return np.repeat(around[some], members, axis=1) if around[some].any() else np.False_

        self.visit(queries, best, visited)
        tiles = exact.to_tiles(queries)
        bound = np.append(best.bound, np.zeros(LANES, np.float32))

        def score(some: slice) -> np.ndarray:
            z = exact.squared_distances(self.center[some], tiles)
            search.remoteness(z, self.variance[some], bound)
            np.copyto(z[:, : len(rows)], np.nan, where=visited(some))
            return z[:, : len(rows)]

        return best, score


def arrange(
    workspace: Workspace, blocks: Sequence[Rows], k: int, metric: str, recall: float, seed: int
) -> Arranged:
    """Groups the cells and, unless `recall` is 1, sets the threshold and draws the test sample."""
    x, scale = metrics.euclidean_form(blocks, metric)
    arranged = group_cells(x, seed, workspace.threads).updated(scale=np.array(scale))
    if recall == 1:
        return arranged
    searcher = _Searcher(arranged, k)
    size = min(len(x), RECALL_SAMPLE + _CALIBRATION_SAMPLE)
    drawn = np.random.default_rng([seed, 2]).choice(len(x), size, replace=False)
    tested = size * RECALL_SAMPLE // (RECALL_SAMPLE + _CALIBRATION_SAMPLE) or 1
    rows = np.concatenate([np.sort(drawn[:tested]), np.sort(drawn[tested:])])
    queries = x[arranged.cell[rows]]
    truth, squared = exact.nearest_in_tiles(
        *searcher.tiles(0, len(searcher.size)), queries, rows, k, workspace.threads
    )
    best, score = searcher.first_round(queries[tested:], rows[tested:])
    needed = np.take_along_axis(score(slice(None)).T, searcher.group_of(truth[tested:]), axis=1)
    # The first round has already found these, or others just as near.
    needed[np.isnan(needed) | (squared[tested:] >= best.bound[:, None])] = -np.inf
    threshold = np.quantile(needed, 1 - _MISSES_USED * (1 - recall), method="higher")
    return arranged.updated(
        threshold=np.array(threshold, np.float32),
        tested_row=rows[:tested],
        tested_bound=squared[:tested, -1],
    )


def search_block(
    index: int, arranged: Arranged, cells: int, k: int, metric: str, is_exact: bool
) -> Neighbors:
    start, stop = block_span(index, cells)
    searcher, rows = _Searcher(arranged, k), np.arange(start, stop)
    queries = searcher.cells(start, stop)
    best, score = searcher.first_round(queries, rows)
    if is_exact:
        groups, members = np.unique(searcher.group_of(rows), return_counts=True)
        unvisited = ~searcher.surroundings(groups)
        searcher.visit(queries, best, lambda some: np.repeat(unvisited[some], members, axis=1))
    else:
        threshold = arranged.threshold
        prefiltered = queries.shape[1] >= _PREFILTER_WIDTH
        searcher.visit(queries, best, lambda some: score(some) <= threshold, prefiltered)
    found, squared = exact.ranked(best, k)
    distance = metrics.distance(squared, metric, float(arranged.scale))
    if is_exact:
        return Neighbors(index=found, distance=distance)
    hits = count_hits(squared, start, arranged.tested_row, arranged.tested_bound)
    return Neighbors(index=found, distance=distance, hits=hits)
