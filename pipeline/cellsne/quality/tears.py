"""Finds the islands of a map that the data do not have.

A converged map tears a continuum of few dimensions into pieces. The cells along such a tear count
each other as neighbours, as they do anywhere else. Across a true gap the few links start from
outlying cells and are not returned: under half of them on every real set tried, and four in five
across a tear.
"""

from typing import NamedTuple

import numpy as np

from cellsne.embedding.tsne.islands import find_islands

_SMALLEST_ISLAND = 30
_FEWEST_LINKS, _RETURNED = 20, 0.6
# Tears are finer than the gaps between cell types, so a large map is cut into more tiles.
_CELLS_A_TILE, _FEWEST_TILES, _MOST_TILES = 16, 1000, 5000
_MOST_CELLS = 200_000


class Tears(NamedTuple):
    pieces: int  # islands that are torn from another
    share: float  # of the cells, in those islands


def find_tears(positions: np.ndarray, neighbors: np.ndarray) -> Tears:
    """`neighbors` (cells, k) are those in the data, and may be padded with -1."""
    cells = len(positions)
    tiling = find_islands(positions, min(max(cells // _CELLS_A_TILE, _FEWEST_TILES), _MOST_TILES))
    island = tiling.island.astype(np.int32)[tiling.tile]
    sizes = np.bincount(island)
    island[sizes[island] < _SMALLEST_ISLAND] = -1

    step = cells // _MOST_CELLS + 1
    own, near = island[::step, None], neighbors[::step]
    theirs = island.take(near)
    rows, columns = np.nonzero((theirs != own) & (theirs >= 0) & (own >= 0) & (near >= 0))
    cell, other = rows * step, near[rows, columns]
    is_returned = (neighbors[other] == cell[:, None]).any(axis=1)
    ends = np.sort([island[cell], island[other]], axis=0).astype(np.int64)
    pairs, pair, links = np.unique(
        ends[0] * len(sizes) + ends[1], return_inverse=True, return_counts=True
    )
    is_torn = (links >= _FEWEST_LINKS) & (np.bincount(pair, is_returned) >= _RETURNED * links)
    torn = np.unique(np.divmod(pairs[is_torn], len(sizes)))
    return Tears(len(torn), float(sizes[torn].sum() / cells))
