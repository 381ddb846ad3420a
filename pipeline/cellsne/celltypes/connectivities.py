"""The weighted graph of each cell's nearest neighbours, as `scanpy.pp.neighbors` makes it."""

import numpy as np

from cellsne.kernels import fuzzy
from cellsne.preprocess.sums import typed
from cellsne.readers.sparse import Csr

# Scanpy's default. Its count includes the cell itself.
USUAL_NEIGHBORS = 15


def memberships(distances: np.ndarray) -> np.ndarray:
    """How surely each cell counts each of its (cells, k) nearest as a neighbour."""
    weights = np.empty(distances.shape, np.float32)
    fuzzy.memberships(typed(distances, np.float32), weights)
    return weights


def fuzzy_union(neighbors: np.ndarray, weights: np.ndarray) -> Csr:
    """The chance that either of two cells counts the other. It writes over `weights`."""
    neighbors, indptr = typed(neighbors, np.int32), np.zeros(len(neighbors) + 1, np.int64)
    fuzzy.unite(neighbors, weights, indptr[1:])
    np.cumsum(indptr, out=indptr)
    indices, data = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32)
    fuzzy.mirror(neighbors, weights, indptr[:-1].copy(), indices, data)
    return Csr(indptr, indices, data)
