"""The weighted graph of each cell's nearest neighbours, as `scanpy.pp.neighbors` makes it."""

from collections.abc import Callable

import numpy as np

from cellsne.core.sparse import Csr
from cellsne.kernels.analysis import fuzzy
from cellsne.kernels.arguments import typed

# Scanpy's default. Its count includes the cell itself.
USUAL_NEIGHBORS = 15
_SLAB = 1 << 14


def memberships(distances: np.ndarray) -> np.ndarray:
    """How surely each cell counts each of its (cells, k) nearest as a neighbour."""
    weights = np.empty(distances.shape, np.float32)
    fuzzy.memberships(typed(distances, np.float32), weights)
    return weights


def fuzzy_union(neighbors: np.ndarray, weights: np.ndarray, each: Callable = map) -> Csr:
    """The chance that either of two cells counts the other. `each` may be a pool's `map`."""
    cells, returned = len(neighbors), np.empty_like(weights)
    edges = typed(neighbors, np.int32), weights
    slabs = [(start, min(start + _SLAB, cells)) for start in range(0, cells, _SLAB)]
    list(each(lambda slab: fuzzy.find_returns(*edges, *slab, returned), slabs))
    indptr = np.zeros(cells + 1, np.int64)
    fuzzy.count_edges(*edges, returned, indptr[1:])
    np.cumsum(indptr, out=indptr)
    indices, data = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32)
    target = indptr[:-1].copy(), indices, data
    list(each(lambda slab: fuzzy.copy_edges(*edges, returned, *slab, *target), slabs))
    fuzzy.mirror_edges(*edges, returned, *target)
    return Csr(indptr, indices, data)
