import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData

from cellsne.analysis.scanpy_entries import tsne_parameters
from cellsne.errors import InputError
from cellsne.estimators.matrices import map_distances, map_rows
from cellsne.estimators.parameters import (
    ALIASES,
    MAP_SETTINGS,
    keyword_errors,
    map_settings,
    thread_count,
)
from cellsne.neighbors.queries import Metric, densified
from cellsne.scverse import arguments
from cellsne.scverse.representation import choose_representation, stored_graph
from cellsne.settings import Settings
from cellsne.settings.values import did_you_mean


@arguments.also_by_position(
    "use_rep perplexity early_exaggeration learning_rate random_state use_fast_tsne n_jobs copy"
)
def tsne(
    adata: AnnData,
    n_pcs: int | None = None,
    *,
    use_rep: str | None = None,
    perplexity: float | Sequence[float] | None = None,
    metric: str = "euclidean",
    early_exaggeration: float | None = None,
    learning_rate: float | str | None = None,
    random_state: arguments.Seed = 0,
    use_fast_tsne: bool = False,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
    n_components: int = 2,
    neighbors_key: str | None = None,
    out: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> AnnData | None:
    """Map the cells, as `scanpy.tl.tsne` does, into `obsm["X_tsne"]` and `uns["tsne"]`.

    Parameters
    ----------
    n_pcs, use_rep
        What is mapped, by Scanpy's rule: `obsm[use_rep]`; else X, if it has at most 50 genes or
        `n_pcs` is 0; else `obsm["X_pca"]`, which is computed if it is missing.
    perplexity, metric, early_exaggeration, learning_rate, random_state, n_jobs, n_components
        As for `cellsne.TSNE`. By default the learning rate is automatic and all cores are used.
    use_fast_tsne
        Ignored.
    key_added
        The key in both `obsm` and `uns`, in place of the usual ones.
    copy
        Return a copy with the map, and leave `adata` as it is.
    neighbors_key
        Use the graph that `uns[neighbors_key]` describes, such as "neighbors", and search no more.
    out
        A run folder. The same call again resumes from it, and it gets a report.
    **settings
        Any other setting of the map, such as `dof`, `preset`, `n_iter`, `init` or `density_weight`.

    Returns
    -------
    AnnData or None
        The copy, if `copy` is set.

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).normal(size=(100, 10)))
    >>> cellsne.tl.tsne(adata)
    >>> adata.obsm["X_tsne"].shape
    (100, 2)
    """
    for name in settings.keys() - MAP_SETTINGS - ALIASES.keys():
        raise TypeError(f"tsne() has no argument {name!r}. {did_you_mean(name, MAP_SETTINGS)}")
    if out is not None and neighbors_key is not None:
        raise InputError(
            "A run folder holds its own neighbour search, so out cannot go with neighbors_key.",
            "Leave out one of the two.",
        )
    keywords = {
        "perplexity": perplexity,
        "metric": metric,
        "early_exaggeration": early_exaggeration,
        "learning_rate": learning_rate,
        "random_state": None if "seed" in settings else random_state,
        "n_components": None if "dims" in settings else n_components,
        **settings,
    }
    checked, threads = map_settings(keywords), thread_count(n_jobs)
    start = None if isinstance(init := settings.get("init"), str | None) else np.asarray(init)
    adata = arguments.target(adata, copy)

    with keyword_errors(keywords):
        if neighbors_key is not None:
            graph, rows, metric = stored_graph(adata, neighbors_key, use_rep, n_pcs)
            fit = map_distances(graph, checked, rows, threads=threads, start=start)
            embedding, widths = fit, fit.widths
        elif out is None:
            x = densified(choose_representation(adata, use_rep, n_pcs, threads))
            fit = map_rows(x, checked, Metric(metric), threads=threads, start=start)
            embedding, widths = fit, fit.widths
        else:
            x = choose_representation(adata, use_rep, n_pcs, threads)
            run = _run_in_folder(adata, x, out, checked, threads, start)
            embedding, widths = run.map, run["sigma"]

    parameters = tsne_parameters(embedding, widths, metric, use_rep) | {"n_jobs": threads}
    adata.obsm[key_added or "X_tsne"] = np.array(embedding.positions)
    adata.uns[key_added or "tsne"] = {"params": parameters}
    return adata if copy else None


def _run_in_folder(
    adata: AnnData, x: Any, out: Any, settings: Settings, threads: int, start: np.ndarray | None
) -> Any:
    from cellsne.api import run

    cells = AnnData(x, adata.obs.copy())
    given = {name: getattr(settings, name) for name in MAP_SETTINGS}
    if start is not None:
        given["init"] = start
    return run(cells, out, use_rep="X", threads=threads, **given)
