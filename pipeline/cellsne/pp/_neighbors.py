from collections.abc import Callable, Mapping
from typing import Any

from anndata import AnnData

from cellsne.analysis.scanpy_graph import graph_entries
from cellsne.errors import InputError, warn
from cellsne.estimators.matrices import nearest_others
from cellsne.estimators.parameters import keyword_errors, seed_of, thread_count
from cellsne.neighbors.queries import Metric
from cellsne.scverse import arguments
from cellsne.scverse.arguments import Seed, supported
from cellsne.scverse.representation import choose_representation, searchable


def neighbors(
    adata: AnnData,
    n_neighbors: int = 15,
    n_pcs: int | None = None,
    *,
    use_rep: str | None = None,
    knn: bool = True,
    method: str = "umap",
    transformer: None = None,
    metric: str | Callable = "euclidean",
    metric_kwds: Mapping[str, Any] | None = None,
    random_state: Seed = 0,
    key_added: str | None = None,
    copy: bool = False,
    n_jobs: int | None = None,
) -> AnnData | None:
    """The graph of nearest neighbours, as by `scanpy.pp.neighbors`, in `obsp` and `uns`.

    The search is exact up to 16,384 cells, and above that finds 95% of the true neighbours or more.

    Parameters
    ----------
    n_neighbors
        With the cell itself.
    n_pcs, use_rep
        What is searched, by Scanpy's rule: `obsm[use_rep]`; else X, if it has at most 50 genes or
        `n_pcs` is 0; else `obsm["X_pca"]`, which is computed if it is missing.
    knn, method, transformer
        Only the defaults are supported. For another `method`, give Scanpy a
        `cellsne.KNeighborsTransformer`.
    metric, metric_kwds
        As for `cellsne.TSNE`. "euclidean", "cosine" and "correlation" are the fast ones.
    random_state
        The seed of the approximate search.
    key_added
        The key in `uns`. Those in `obsp` then begin with it.
    copy
        Return a copy with the result, and leave `adata` as it is.
    n_jobs
        Threads; by default all the usable cores.

    Returns
    -------
    AnnData or None
        The copy, if `copy` is set.

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).normal(size=(100, 10)))
    >>> cellsne.pp.neighbors(adata, 11)
    >>> sorted(adata.obsp), adata.obsp["distances"].nnz
    (['connectivities', 'distances'], 1000)
    """
    supported("knn", knn, True)
    supported("method", method, "umap")
    supported("transformer", transformer, None)
    arguments.require_whole("n_neighbors", n_neighbors, 2)
    adata, seed, threads = (
        arguments.target(adata, copy),
        seed_of(random_state),
        thread_count(n_jobs),
    )
    if adata.n_obs < 2:
        raise InputError("One cell has no neighbours.", "Give more cells.")
    if n_neighbors > adata.n_obs:
        n_neighbors = 1 + adata.n_obs // 2
        warn(f"With only {adata.n_obs} cells, n_neighbors is {n_neighbors}.")

    with keyword_errors({}):
        how = Metric(metric, metric_kwds or None)
        x = searchable(choose_representation(adata, use_rep, n_pcs, threads))
        found = nearest_others(x, n_neighbors - 1, how, seed, threads)

    given = {"metric_kwds": dict(metric_kwds or {}) or None, "use_rep": use_rep, "n_pcs": n_pcs}
    parameters: dict[str, Any] = {"random_state": seed, "metric": metric}
    parameters |= {name: value for name, value in given.items() if value is not None}
    graphs, entry = graph_entries(*found, parameters, f"{key_added}_" if key_added else "", threads)
    for name, graph in graphs.items():
        adata.obsp[name] = graph
    adata.uns[key_added or "neighbors"] = entry
    return adata if copy else None
