"""What of an AnnData is searched or mapped, by Scanpy's rules."""

from numbers import Integral
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from cellsne.analysis.scanpy_entries import pca_entries
from cellsne.errors import InputError, warn
from cellsne.scverse.components import principal_components
from cellsne.scverse.matrix import Matrix
from cellsne.stages.pca import USUAL_COMPONENTS, component_count


def choose_representation(
    adata: AnnData, use_rep: str | None, n_pcs: int | None, threads: int
) -> Any:
    """Dense or sparse rows in memory. A PCA that is needed and missing is added to `adata`."""
    if n_pcs is not None and not (isinstance(n_pcs, Integral) and n_pcs >= 0):
        raise InputError(f"n_pcs cannot be {n_pcs}.", "Give a number of components, or None.")
    key = _key(adata, use_rep, n_pcs)
    if key == "X" and key not in adata.obsm:
        return Matrix(adata, threads).to_scipy()
    if use_rep is None and key not in adata.obsm:
        warn(
            f"There is no X_pca, so it is computed from the {adata.n_vars:,} genes of X as they "
            'are. To use X itself, pass use_rep="X".'
        )
        _add_pca(adata, n_pcs, threads)
    return _stored(adata, key, n_pcs)


def stored_graph(
    adata: AnnData, key: str, use_rep: str | None, n_pcs: int | None
) -> tuple[Any, np.ndarray | None, str]:
    """The graph that `uns[key]` describes, any rows at hand to start from, and the metric."""
    entry = adata.uns.get(key)
    name = entry.get("distances_key", "distances") if hasattr(entry, "get") else None
    if name not in adata.obsp:
        raise InputError(
            f'uns["{key}"] describes no graph of distances in obsp.',
            "Run `cellsne.pp.neighbors` first, or leave neighbors_key out.",
        )
    parameters = entry.get("params", {})
    if use_rep is None and (source := parameters.get("use_rep", "X_pca")) in adata.obsm:
        use_rep = source
    rows: Any = _stored(adata, use_rep, n_pcs) if use_rep not in (None, "X") else None
    rows = rows.toarray() if sparse.issparse(rows) else rows
    return in_memory(adata.obsp[name]), rows, parameters.get("metric", "precomputed")


def _key(adata: AnnData, use_rep: str | None, n_pcs: int | None) -> str:
    if use_rep is not None:
        return use_rep
    return "X" if n_pcs == 0 or adata.n_vars <= USUAL_COMPONENTS else "X_pca"


def _stored(adata: AnnData, key: str, n_pcs: int | None) -> Any:
    if key not in adata.obsm:
        raise InputError(
            f'There is no obsm["{key}"].',
            f"Compute it, or use one of: {', '.join(['X', *adata.obsm])}.",
        )
    x = in_memory(adata.obsm[key])
    if (n_pcs or 0) > x.shape[1]:
        raise InputError(
            f"n_pcs is {n_pcs}, but {key} has {x.shape[1]} dimensions.",
            f"Lower n_pcs, or compute {key} again with more.",
        )
    return x[:, : n_pcs or None]


def in_memory(x: Any) -> Any:
    """A dense array or compressed sparse rows, from those, a table or a Dask array."""
    x = x.compute() if hasattr(x, "compute") else x
    return sparse.csr_matrix(x) if sparse.issparse(x) else np.asarray(x)


def dense(x: Any) -> np.ndarray:
    """For what has few columns."""
    x = in_memory(x)
    return x.toarray() if sparse.issparse(x) else x


def searchable(x: Any) -> Any:
    """Sparse rows stay so, unless dense ones are narrow or would take no more memory."""
    if sparse.issparse(x) and (x.shape[1] <= USUAL_COMPONENTS or 2 * x.nnz >= np.prod(x.shape)):
        return x.toarray()
    return x


def _add_pca(adata: AnnData, n_pcs: int | None, threads: int) -> None:
    """What `scanpy.pp.pca` would add: centred, and on the variable genes if they are marked."""
    marked = "highly_variable" in adata.var
    genes = adata.var["highly_variable"].to_numpy(bool) if marked else np.ones(adata.n_vars, bool)
    count = component_count(n_pcs, adata.n_obs, int(genes.sum()))
    adata.obsm["X_pca"], model = principal_components(Matrix(adata, threads), genes, count, threads)
    adata.varm["PCs"], adata.uns["pca"] = pca_entries(model, genes, marked)
