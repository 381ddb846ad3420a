"""A neighbour graph in the form that `scanpy.pp.neighbors` leaves them."""

from typing import Any

import numpy as np
from scipy import sparse

from cellsne.analysis.connectivities import USUAL_NEIGHBORS, fuzzy_union, memberships
from cellsne.errors import InputError
from cellsne.neighbors import Graph


def scanpy_graph(
    graph: Graph, size: bool | int, metric: str, seed: int, use_rep: str
) -> tuple[dict[str, sparse.csr_matrix], dict[str, Any]]:
    """The entries of `obsp`, and `uns["neighbors"]`. `size` is `n_neighbors`, or True for 15."""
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
            "metric": metric,
            "random_state": seed,
            "use_rep": use_rep,
        },
    }
    graphs = {
        "distances": _as_matrix(indices, distances),
        "connectivities": connectivities(indices, distances),
    }
    return graphs, entry


def on_components(entry: dict[str, Any], n_pcs: int) -> dict[str, Any]:
    """`uns["neighbors"]` for a graph that rests on principal components, corrected or not.

    `scanpy.tl.ingest` projects new cells onto them only if it finds "n_pcs" and no "use_rep".
    Otherwise it compares their genes with the components, in silence.
    """
    parameters = dict(entry["params"])
    parameters |= {"representation": parameters.pop("use_rep"), "n_pcs": n_pcs}
    return entry | {"params": parameters}


def connectivities(indices: np.ndarray, distances: np.ndarray) -> sparse.csr_matrix:
    """UMAP's fuzzy graph: the chance that either of two cells counts the other as a neighbour."""
    weights = memberships(np.where(indices >= 0, distances, np.inf))
    graph = fuzzy_union(indices, weights).to_scipy(len(indices))
    graph.sort_indices()
    return graph


def _as_matrix(indices: np.ndarray, values: np.ndarray) -> sparse.csr_matrix:
    real = indices >= 0
    indptr = np.r_[0, np.cumsum(real.sum(axis=1))]
    arrays = (values[real].astype(np.float32), indices[real], indptr)
    return sparse.csr_matrix(arrays, shape=(len(indices), len(indices)))
