"""The weighted graph of cells that an AnnData holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from cellsne.errors import InputError
from cellsne.scverse.representation import in_memory


def connectivities(adata: AnnData, neighbors_key: str | None) -> tuple[Any, Mapping[str, Any]]:
    """Those that `uns[neighbors_key]` describes, and the parameters that they were made with."""
    key = neighbors_key or "neighbors"
    described = adata.uns.get(key, {} if key == "neighbors" else None)
    if isinstance(described, Mapping):
        name = described.get("connectivities_key", "connectivities")
        if name in adata.obsp:
            return adata.obsp[name], described.get("params", {})
    raise InputError(
        f'uns["{key}"] describes no graph in obsp.', "Run `cellsne.pp.neighbors` first."
    )


def weights_of(graph: Any, cells: int) -> sparse.csr_matrix:
    """A checked copy, with neither loops nor stored zeros."""
    weights = in_memory(graph)
    if weights.shape != (cells, cells):
        raise InputError(
            f"The graph has the shape {weights.shape}, but there are {cells:,} cells.",
            "Give a row and a column for each cell.",
        )
    weights = sparse.csr_matrix(weights, dtype=np.float32, copy=True)
    weights.sum_duplicates()
    if not (np.isfinite(weights.data) & (weights.data >= 0)).all():
        raise InputError("The graph has a negative or missing weight.", "Give connectivities.")
    if (loops := weights.diagonal()).any():
        weights = weights - sparse.diags(loops, format="csr")
    weights.eliminate_zeros()
    return weights


def is_symmetric(weights: sparse.csr_matrix) -> bool:
    """By one product from either side, which costs less than a transposed copy."""
    probe = np.random.default_rng(0).random(weights.shape[0])
    return np.allclose(weights @ probe, probe @ weights, rtol=1e-5, atol=0)


def undirected(weights: sparse.csr_matrix) -> sparse.csr_matrix:
    return weights if is_symmetric(weights) else (weights + weights.T).tocsr()
