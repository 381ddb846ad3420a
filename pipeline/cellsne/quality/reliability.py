"""For each cell, how closely a map keeps given neighbours round it. The cost is linear."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np

from cellsne.core import elementary

NEIGHBORS = 15
CHUNK = 32_768

_HELD = 3
_MOST_BINS = 2**21
# Half the side of the cube that has the volume of the unit ball, in 1, 2 and 3 dimensions.
_HALF_SIDE = {1: 1.0, 2: np.sqrt(np.pi) / 2, 3: (np.pi / 6) ** (1 / 3)}


def reliability(positions: np.ndarray, neighbors: np.ndarray, threads: int = 1) -> np.ndarray:
    """A score from 0 to 1 for each cell. `neighbors` (cells, k) may be padded with -1.

    Draw the circle round a cell that just holds 3 of its 15 neighbours. The score is 1 if it holds
    no other cell, and 0 if it holds 3/16 of all cells, as it would on a random map. In between
    it follows the logarithm of the count. Asking for more neighbours would mark down every
    cell of a diffuse cluster, and the misplaced ones would stand out less.
    """
    cells = len(positions)
    neighbors = neighbors[:, : max(1, min(NEIGHBORS, cells // 6))]
    census = Census(positions, threads)
    axes = np.ascontiguousarray(positions.T)
    scores = np.empty(cells, np.float32)

    def score(start: int) -> None:
        rows = slice(start, start + CHUNK)
        found = neighbors[rows]
        squared = np.sum([np.square(axis[found] - axis[rows, None]) for axis in axes], axis=0)
        squared[found < 0] = np.inf
        known = (found >= 0).sum(axis=1)
        held = np.clip(known // 2, 1, _HELD)
        radius = np.sqrt(np.sort(squared)[np.arange(len(found)), held - 1])
        least, by_chance = held + 1, cells * held / (known + 1)
        crowd = np.maximum(census.within(positions[rows], radius), least)
        scores[rows] = 1 - elementary.log(crowd / least) / elementary.log(
            np.maximum(by_chance / least, 2)
        )

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(score, range(0, cells, CHUNK)))
    return np.clip(scores, 0, 1)


class Census:
    """Counts the cells near a place in constant time, from a table of cumulative sums.

    Bins are cut at quantiles, so that neither outliers nor empty space use up the resolution.
    """

    def __init__(self, positions: np.ndarray, threads: int = 1) -> None:
        cells, dims = positions.shape
        bins = int(min(16 * cells, _MOST_BINS) ** (1 / dims))
        cuts = np.linspace(0, cells - 1, bins + 1).round().astype(int)
        self.edges = [np.unique(np.sort(axis)[cuts]).astype(np.float64) for axis in positions.T]
        shape = tuple(len(edges) + 1 for edges in self.edges)

        def bins_of(start: int) -> np.ndarray:
            axes = zip(self.edges, positions[start : start + CHUNK].T, strict=True)
            ends = [np.maximum(np.searchsorted(edges, axis), 1) for edges, axis in axes]
            return np.ravel_multi_index(ends, shape)

        with ThreadPoolExecutor(threads) as pool:
            found = np.concatenate(list(pool.map(bins_of, range(0, cells, CHUNK))))
        table = np.bincount(found, minlength=np.prod(shape))
        self.table = table.reshape(shape).astype(np.int32)
        for axis in range(dims):
            np.cumsum(self.table, axis, out=self.table)

    def within(self, centers: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """About how many cells lie in each ball: those in the cube of the same volume."""
        half = radii * _HALF_SIDE[centers.shape[1]]
        strides = np.array(self.table.strides) // self.table.itemsize
        # Along each axis, the count between two places is a weighted sum of four table entries.
        terms = []
        for center, edges, stride in zip(centers.T, self.edges, strides, strict=True):
            along = []
            for sign in (1, -1):
                place = np.interp(center + sign * half, edges, np.arange(len(edges)))
                below = place.astype(np.int64)
                share = place - below
                along += [
                    (below * stride, sign * (1 - share)),
                    ((below + 1) * stride, sign * share),
                ]
            terms.append(along)
        counts = np.zeros(len(centers))
        for (index, weight), *others in product(*terms):
            for offset, factor in others:
                index, weight = index + offset, weight * factor
            counts += weight * self.table.take(index)
        return counts
