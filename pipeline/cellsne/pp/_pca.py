from typing import Any

import numpy as np
from anndata import AnnData

from cellsne.analysis.scanpy_entries import pca_entries
from cellsne.errors import InputError
from cellsne.estimators.parameters import thread_count
from cellsne.scverse import arguments
from cellsne.scverse.arguments import Seed, supported
from cellsne.scverse.components import principal_components
from cellsne.scverse.matrix import Matrix
from cellsne.stages.pca import USUAL_COMPONENTS

_VARIABLE = "highly_variable"


def pca(
    data: Any,
    n_comps: int | None = None,
    *,
    layer: str | None = None,
    zero_center: bool = True,
    svd_solver: str | None = None,
    chunked: bool = False,
    chunk_size: int | None = None,
    random_state: Seed = 0,
    return_info: bool = False,
    mask_var: Any = ...,
    use_highly_variable: bool | None = None,
    dtype: Any = "float32",
    key_added: str | None = None,
    copy: bool = False,
    n_jobs: int | None = None,
) -> Any:
    """Principal components, as by `scanpy.pp.pca`, in `obsm["X_pca"]`, `varm["PCs"]` and `uns`.

    Parameters
    ----------
    data
        An AnnData, or a matrix of cells by genes.
    n_comps
        By default 50, or one less than the cells or the genes if those are fewer.
    layer
        Use this layer in place of X.
    zero_center, chunk_size
        Only the defaults are supported.
    svd_solver, chunked, random_state
        The components are exact and are always found in blocks, so the name of any exact solver,
        either value of `chunked` and any seed give the same. Approximate solvers are refused.
    return_info
        For a matrix, also return the components, their shares of the variance, and the variances.
    mask_var, use_highly_variable
        A mask of genes, the name of a column of `var`, or None for all. By default the variable
        genes, if they are marked.
    dtype
        The type of the scores, which are computed as float32.
    key_added
        The key in `obsm`, `varm` and `uns`, in place of the usual ones.
    copy
        Return a copy with the result, and leave `data` as it is.
    n_jobs
        Threads; by default all the usable cores.

    Returns
    -------
    AnnData, array, tuple or None
        The copy, if `copy` is set. For a matrix, the scores.

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).normal(size=(100, 30)))
    >>> cellsne.pp.pca(adata, 5)
    >>> adata.obsm["X_pca"].shape, adata.varm["PCs"].shape
    ((100, 5), (30, 5))
    """
    supported("zero_center", zero_center, True)
    supported("svd_solver", svd_solver, None, "auto", "arpack", "full", "covariance_eigh")
    supported("chunk_size", chunk_size, None)
    is_anndata, threads = isinstance(data, AnnData), thread_count(n_jobs)
    if not is_anndata:
        data = AnnData(data if hasattr(data, "shape") else np.asarray(data))
    adata = arguments.target(data, copy and is_anndata)
    mask_var = _mask_meant(adata, mask_var, use_highly_variable)
    matrix, genes = Matrix(adata, threads, layer), arguments.gene_mask(adata.var, mask_var)
    count = _component_count(n_comps, adata.n_obs, int(genes.sum()))

    scores, model = principal_components(matrix, genes, count, threads)
    scores = scores.astype(dtype, copy=False)
    if not is_anndata:
        info = model.loadings.T, model.variance_ratio, model.variance
        return (scores, *info) if return_info else scores
    loadings, entry = pca_entries(model, genes, isinstance(mask_var, str) and mask_var == _VARIABLE)
    entry["params"]["mask_var"] = mask_var if isinstance(mask_var, str | None) else genes
    if layer is not None:
        entry["params"]["layer"] = layer
    adata.obsm[key_added or "X_pca"] = scores
    adata.varm[key_added or "PCs"] = loadings
    adata.uns[key_added or "pca"] = entry
    return adata if copy else None


def _mask_meant(adata: AnnData, mask_var: Any, use_highly_variable: bool | None) -> Any:
    if mask_var is ...:
        is_used = (
            _VARIABLE in adata.var.columns if use_highly_variable is None else use_highly_variable
        )
        return _VARIABLE if is_used else None
    if use_highly_variable is not None:
        raise InputError("mask_var cannot go with use_highly_variable.", "Give mask_var alone.")
    return mask_var


def _component_count(asked: int | None, cells: int, genes: int) -> int:
    if cells < 2:
        raise InputError("One cell has no principal components.", "Give more cells.")
    if asked is None:
        return min(USUAL_COMPONENTS, max(min(cells, genes) - 1, 1))
    arguments.require_whole("n_comps", asked, 1, min(cells - 1, genes))
    return asked
