"""A neighbour graph in the form that `scanpy.pp.neighbors` leaves them."""

from typing import Any

import numpy as np
from scipy import sparse

from cellsne.analysis.connectivities import USUAL_NEIGHBORS, fuzzy_graph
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
    parameters = {"metric": metric, "random_state": seed, "use_rep": use_rep}
    return graph_entries(*graph.nearest(int(count) - 1), parameters)


def graph_entries(
    indices: np.ndarray,
    distances: np.ndarray,
    parameters: dict[str, Any],
    prefix: str = "",
    threads: int = 1,
) -> tuple[dict[str, sparse.csr_matrix], dict[str, Any]]:
    """The same from each cell's nearest others. `prefix` begins the keys of `obsp`."""
    entry = {
        "connectivities_key": f"{prefix}connectivities",
        "distances_key": f"{prefix}distances",
        "params": {"n_neighbors": indices.shape[1] + 1, "method": "umap", **parameters},
    }
    graphs = {
        f"{prefix}distances": as_matrix(indices, distances, len(indices)),
        f"{prefix}connectivities": connectivities(indices, distances, threads),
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


def connectivities(
    indices: np.ndarray, distances: np.ndarray, threads: int = 1
) -> sparse.csr_matrix:
    """UMAP's fuzzy graph: the chance that either of two cells counts the other as a neighbour."""
    distances = np.where(indices >= 0, distances, np.inf)
    graph = fuzzy_graph(indices, distances, threads).to_scipy(len(indices))
    graph.sort_indices()
    return graph


def as_matrix(indices: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_matrix:
    """Rows of neighbours, which keep their order. Index -1 pads."""
    real = indices >= 0
    indptr = np.r_[0, np.cumsum(real.sum(axis=1))]
    arrays = (values[real].astype(np.float32), indices[real], indptr)
    return sparse.csr_matrix(arrays, shape=(len(indices), width))
