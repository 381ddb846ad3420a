"""The weighted graph of each cell's nearest neighbours, as `scanpy.pp.neighbors` makes it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from cellsne.core.sparse import Csr
from cellsne.kernels.analysis import fuzzy
from cellsne.kernels.arguments import typed

# Scanpy's default. Its count includes the cell itself.
USUAL_NEIGHBORS = 15
_SLAB = 1 << 14
# Each task that mirrors edges looks through all of them, so there are few.
_MIRRORED_CELLS, _MOST_MIRRORS = 1 << 16, 4


def memberships(distances: np.ndarray, local_connectivity: float = 1) -> np.ndarray:
    """How surely each cell counts each of its (cells, k) nearest as a neighbour."""
    weights = np.empty(distances.shape, np.float32)
    fuzzy.memberships(typed(distances, np.float32), float(local_connectivity), weights)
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
    bounds = np.linspace(0, cells, min(cells // _MIRRORED_CELLS + 1, _MOST_MIRRORS) + 1, dtype=int)
    list(
        each(
            lambda span: fuzzy.mirror_edges(*edges, returned, *span, *target),
            pairwise(bounds.tolist()),
        )
    )
    return Csr(indptr, indices, data)


def fuzzy_graph(
    neighbors: np.ndarray,
    distances: np.ndarray,
    threads: int = 1,
    *,
    local_connectivity: float = 1,
    set_op_mix_ratio: float = 1,
) -> Csr:
    """UMAP's graph of (cells, k) nearest other cells. The keywords are umap-learn's."""
    slabs = np.split(distances, range(_SLAB, len(distances), _SLAB))
    with ThreadPoolExecutor(threads) as pool:
        weights = np.concatenate(
            list(pool.map(lambda d: memberships(d, local_connectivity), slabs))
        )
        union = fuzzy_union(neighbors, weights, pool.map)
    if set_op_mix_ratio == 1:
        return union
    cells, k = neighbors.shape
    own = Csr(np.arange(cells + 1) * k, neighbors.clip(0).ravel(), weights.ravel()).to_scipy(cells)
    mixed = set_op_mix_ratio * union.to_scipy(cells) + (1 - set_op_mix_ratio) * own.multiply(own.T)
    return Csr.of(mixed).widened()
