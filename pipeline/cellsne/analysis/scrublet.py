"""Doublet scores of one sample, by Scrublet's method (Wolock, Lopez and Klein, 2019).

Doublets are simulated by adding up random pairs of cells, and a cell scores by the share of
simulated ones among its neighbours. The parameters are those of `scanpy.pp.scrublet`.
"""

from typing import NamedTuple

import numpy as np

from cellsne.core.blocks import InMemory
from cellsne.core.sparse import Csr
from cellsne.kernels.analysis.scrublet import count_simulated, smooth_to_two_peaks
from cellsne.kernels.neighbors.search import new_nearest
from cellsne.neighbors.exact import squared_distances, to_tiles
from cellsne.preprocess import components
from cellsne.preprocess.expression import Transform, select, to_sparse_rows, with_values
from cellsne.preprocess.sums import GeneSums, cell_sums, reciprocal
from cellsne.preprocess.variable_genes import Cutoffs, Rule, by_dispersion

# Fewer cannot tell a doublet from a rare type.
FEWEST_CELLS = 50
# A larger sample is dealt at random into pools, so that no task holds more cells.
MOST_CELLS = 20_000
# Simulated doublets that are scored themselves, to place the threshold.
_MOST_PROBES = 8000
_QUERIES = 32
_BINS = 256
# Without a valley, a call needs a score this many times the expected rate.
_LEAST_ENRICHMENT = 3
_FEWEST_MISSED = 5


class Options(NamedTuple):
    simulated_a_cell: float = 2
    components: int = 30
    # Counted among the cells alone. By default, half the root of their number.
    neighbors: int | None = None

    def neighbors_among(self, cells: int) -> int:
        return min(self.neighbors or round(0.5 * cells**0.5), cells - 1)


class DoubletScores(NamedTuple):
    observed: np.ndarray
    simulated: np.ndarray
    parents: np.ndarray  # (simulated, 2): the cells that were added up


def random_pools(cells: int, count: int, seed: int) -> np.ndarray:
    """Each cell's pool, among `count` of equal size."""
    pool = np.empty(cells, np.int64)
    pool[np.random.default_rng(seed).permutation(cells)] = np.arange(cells) % count
    return pool


def doublet_scores(
    counts: Csr, genes: int, rate: float, rng: np.random.Generator, options: Options | None = None
) -> DoubletScores | None:
    """`rate` is the expected share of doublets. None if the cells are too few or too alike."""
    options = options or Options()
    cells = len(counts.indptr) - 1
    if cells < FEWEST_CELLS or (chosen := _variable_genes(counts, genes)).sum() < 2:
        return None
    counts = select(counts, np.ones(cells, bool), chosen)
    depths = cell_sums(counts, np.ones(genes))[0]
    observed = _components(counts, depths, int(chosen.sum()), options.components)
    # No logarithm is taken, so a pair's scores are the mean of its cells', weighted by depth.
    ratio = options.simulated_a_cell
    first, second = parents = rng.integers(cells, size=(2, int(ratio * cells)))
    share = (depths[first] * reciprocal(depths[first] + depths[second]))[:, None]
    both = np.concatenate([observed, share * observed[first] + (1 - share) * observed[second]])
    both = both.astype(np.float32)

    k = round(options.neighbors_among(cells) * (1 + ratio))
    found = _simulated_neighbors(both, min(len(both), cells + _MOST_PROBES), k, cells)
    odds = (found + 1) / (k + 1 - found) * rate / (1 - rate) / ratio
    scores = odds / (1 + odds)
    return DoubletScores(scores[:cells], scores[cells:], parents.T[:_MOST_PROBES])


def _simulated_neighbors(x: np.ndarray, queries: int, k: int, observed: int) -> np.ndarray:
    """For the first `queries` rows, how many of their k nearest come after the `observed` rows."""
    tiles, counts = to_tiles(x), np.empty(queries, np.int64)
    groups, best = min(k // 6 + 1, len(tiles) - 1), new_nearest(np.zeros(1), len(x))
    for start in range(0, queries, _QUERIES):
        rows = slice(start, min(start + _QUERIES, queries))
        count_simulated(squared_distances(x[rows], tiles), k, observed, groups, best, counts[rows])
    return counts


def threshold(scores: DoubletScores, rate: float) -> float:
    """The valley between simulated doublets that look like single cells and those that do not.

    A valley in either tail is noise. There is then no telling, and at most `rate` are called.
    """
    valley = _valley(scores.simulated)
    if (
        valley is not None
        and np.mean(scores.simulated > valley) > 1 / 3
        and np.mean(scores.observed > valley) < 3 * rate
    ):
        return valley
    return _threshold_by_rate(scores.observed, rate)


def missed_doublets(scores: np.ndarray, is_called: np.ndarray, rate: float) -> float | None:
    """A lower threshold to try, if the one used passed over nearly all the cells with high scores.

    The histogram of a small sample has few distinct scores, and can have a valley above them all.
    """
    lower = _threshold_by_rate(scores, rate)
    high = np.count_nonzero(scores > lower)
    is_many = high >= max(_FEWEST_MISSED, rate * len(scores) / 4)
    return lower if is_many and np.count_nonzero(is_called) < high / 5 else None


def _threshold_by_rate(scores: np.ndarray, rate: float) -> float:
    return max(float(np.quantile(scores, 1 - rate)), min(_LEAST_ENRICHMENT * rate, 0.5))


def _valley(values: np.ndarray) -> float | None:
    """The lowest point between the peaks of a histogram that is smoothed until it has two."""
    heights, edges = np.histogram(values, _BINS)
    heights = heights.astype(float)
    smooth_to_two_peaks(heights, _BINS**2)
    rises = np.diff(heights, prepend=-1, append=-1) > 0
    peaks = np.flatnonzero(rises[:-1] & ~rises[1:])
    if len(peaks) != 2:
        return None
    lowest = peaks[0] + heights[peaks[0] : peaks[1]].argmin()
    return float(edges[lowest : lowest + 2].mean())


def _variable_genes(counts: Csr, genes: int) -> np.ndarray:
    """A mask of the genes that pass the default cut-offs of `scanpy.pp.highly_variable_genes`."""
    depths, sums = cell_sums(counts, np.ones(genes))[0], GeneSums.zeros(1, genes)
    sums.add(counts, weights=Transform("log1p", float(np.median(depths))).factors(depths))
    chosen = sums.cells[0] >= 3
    if chosen.any():
        moments = GeneSums(sums.table[:, chosen]).moments(len(depths))
        table = by_dispersion(*moments, Rule("seurat", None))
        chosen[chosen.copy()] = Cutoffs().admit(table["means"], table["dispersions_norm"])
    return chosen


def _components(counts: Csr, depths: np.ndarray, genes: int, count: int) -> np.ndarray:
    """The principal components of each gene's share of a cell, scaled to unit variance."""
    shares = with_values(
        counts, counts.data * np.repeat(reciprocal(depths), np.diff(counts.indptr))
    )
    runner, blocks, cells = InMemory(), [to_sparse_rows(shares, genes)], len(depths)
    scaling = components.fit_scaling(runner, components.Expression(blocks, cells, genes), np.inf)
    scaled = components.Expression(blocks, cells, genes, scaling)
    model = components.fit_components(runner, scaled, min(count, genes))
    return components.scores(scaled.read(0), model)
