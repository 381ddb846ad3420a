"""What of an AnnData is mapped, by Scanpy's rules."""

from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from cellsne.analysis.scanpy_entries import pca_entries
from cellsne.core.blocks import InMemory
from cellsne.core.records import join
from cellsne.core.sparse import Csr, stack
from cellsne.errors import InputError, warn
from cellsne.execution.executor import single_threaded_blas
from cellsne.preprocess.components import Expression, fit_components, project
from cellsne.preprocess.expression import select, to_sparse_rows
from cellsne.readers.matrices.held import HeldMatrix
from cellsne.readers.matrices.sparse import clean
from cellsne.readers.source import spans
from cellsne.stages.pca import USUAL_COMPONENTS, component_count


def choose_representation(
    adata: AnnData, use_rep: str | None, n_pcs: int | None, threads: int
) -> Any:
    """Dense or sparse rows in memory. A PCA that is needed and missing is added to `adata`."""
    if n_pcs is not None and n_pcs < 0:
        raise InputError(f"n_pcs cannot be {n_pcs}.", "Give a number of components, or None.")
    key = _key(adata, use_rep, n_pcs)
    if key == "X" and key not in adata.obsm:
        matrix = _matrix(adata)
        rows = stack([_rows(adata, matrix, *span) for span in spans(adata.n_obs)])
        return rows.to_scipy(adata.n_vars)
    if use_rep is None and key not in adata.obsm:
        warn(
            f"There is no X_pca, so it is computed from the {adata.n_vars:,} genes of X as they "
            'are. To map X itself, pass use_rep="X".'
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
            "Run `scanpy.pp.neighbors` first, or leave neighbors_key out.",
        )
    parameters = entry.get("params", {})
    if use_rep is None and (source := parameters.get("use_rep", "X_pca")) in adata.obsm:
        use_rep = source
    rows: Any = _stored(adata, use_rep, n_pcs) if use_rep not in (None, "X") else None
    rows = rows.toarray() if sparse.issparse(rows) else rows
    return _in_memory(adata.obsp[name]), rows, parameters.get("metric", "precomputed")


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
    x = _in_memory(adata.obsm[key])
    if (n_pcs or 0) > x.shape[1]:
        raise InputError(
            f"n_pcs is {n_pcs}, but {key} has {x.shape[1]} dimensions.",
            f"Lower n_pcs, or compute {key} again with more.",
        )
    return x[:, : n_pcs or None]


def _in_memory(x: Any) -> Any:
    x = x.compute() if hasattr(x, "compute") else x
    return sparse.csr_matrix(x) if sparse.issparse(x) else np.asarray(x)


def _matrix(adata: AnnData) -> HeldMatrix:
    if (x := adata.X) is None:
        raise InputError("The object has no X.", "Name an entry of obsm with use_rep.")
    return HeldMatrix(x.tocsr() if sparse.issparse(x) else x)


def _rows(adata: AnnData, matrix: HeldMatrix, start: int, stop: int) -> Csr:
    def name(row: int) -> str:
        return f"X: the cell {adata.obs_names[start + row]}"

    return clean(matrix.rows(start, stop), adata.n_vars, name, signed=True)


def _add_pca(adata: AnnData, n_pcs: int | None, threads: int) -> None:
    """What `scanpy.pp.pca` would add: centred, and on the variable genes if they are marked."""
    marked = "highly_variable" in adata.var
    genes = adata.var["highly_variable"].to_numpy(bool) if marked else np.ones(adata.n_vars, bool)
    width, matrix = int(genes.sum()), _matrix(adata)
    count = component_count(n_pcs, adata.n_obs, width)
    blocks = []
    for start, stop in spans(adata.n_obs):
        chosen = select(_rows(adata, matrix, start, stop), np.ones(stop - start, bool), genes)
        blocks.append(to_sparse_rows(chosen, width))
    expression, runner = Expression(blocks, adata.n_obs, width), InMemory(threads)
    with single_threaded_blas():
        model = fit_components(runner, expression, count)
    adata.obsm["X_pca"] = join(project(runner, expression, model)).x
    adata.varm["PCs"], adata.uns["pca"] = pca_entries(model, genes, marked)
