"""The run's nearest neighbours, in the form that `scanpy.pp.neighbors` leaves them."""

from typing import Any

import numpy as np
from scipy import sparse

from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError

# Scanpy's default. Its count includes the cell itself.
USUAL_NEIGHBORS = 15
BISECTIONS = 24
SLAB = 1 << 14


def scanpy_graph(
    run: StoredRun, size: bool | int, use_rep: str
) -> tuple[dict[str, sparse.csr_matrix], dict[str, Any]]:
    """The entries of `obsp`, and `uns["neighbors"]`. `size` is `n_neighbors`, or True for 15."""
    graph = run["neighbors"]
    count = min(USUAL_NEIGHBORS, graph.k + 1) if size is True else size
    if count not in range(2, graph.k + 2):
        raise InputError(
            f"The run holds graphs of 2 to {graph.k + 1} neighbours with the cell, not {size}.",
            "Ask for a number in that range; a higher --perplexity finds more.",
        )
    indices, distances = graph.nearest(int(count) - 1)
    entry = {
        "connectivities_key": "connectivities",
        "distances_key": "distances",
        "params": {
            "n_neighbors": int(count),
            "method": "umap",
            "metric": run.settings.metric,
            "random_state": run.settings.seed,
            "use_rep": use_rep,
        },
    }
    graphs = {
        "distances": _as_matrix(indices, distances),
        "connectivities": connectivities(indices, distances),
    }
    return graphs, entry


def connectivities(indices: np.ndarray, distances: np.ndarray) -> sparse.csr_matrix:
    """UMAP's fuzzy graph: the chance that either of two cells counts the other as a neighbour."""
    distances = np.where(indices >= 0, distances, np.inf)
    slabs = (distances[start : start + SLAB] for start in range(0, len(distances), SLAB))
    directed = _as_matrix(indices, np.concatenate([_memberships(slab) for slab in slabs]))
    either = (directed + directed.T - directed.multiply(directed.T)).tocsr()
    either.eliminate_zeros()
    return either


def _memberships(distances: np.ndarray) -> np.ndarray:
    """exp(-(d - nearest) / σ), with σ such that a cell's weights sum to log₂ of its count."""
    distances = distances.astype(np.float64)
    real = np.isfinite(distances)
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1, keepdims=True)
    gaps = np.maximum(distances - np.where(np.isfinite(nearest), nearest, 0), 0)
    mean = np.where(real, distances, 0).sum(axis=1) / (real.sum(axis=1) + 1)
    target = np.log2(distances.shape[1] + 1)
    # UMAP's floor on σ is a thousandth of the mean distance.
    low = np.log(np.maximum(1e-3 * mean, 1e-30))
    high = low + np.log(1e6)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        too_wide = np.exp(-gaps * np.exp(-middle)[:, None]).sum(axis=1) > target
        low, high = np.where(too_wide, low, middle), np.where(too_wide, middle, high)
    return np.exp(-gaps * np.exp(-high)[:, None])


def _as_matrix(indices: np.ndarray, values: np.ndarray) -> sparse.csr_matrix:
    real = indices >= 0
    indptr = np.r_[0, np.cumsum(real.sum(axis=1))]
    arrays = (values[real].astype(np.float32), indices[real], indptr)
    return sparse.csr_matrix(arrays, shape=(len(indices), len(indices)))
