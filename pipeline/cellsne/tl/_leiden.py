from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from cellsne.analysis.clustering import partition_weights
from cellsne.core.groups import Groups, natural_order
from cellsne.errors import InputError
from cellsne.estimators.parameters import seed_of, thread_count
from cellsne.scverse import arguments, graphs
from cellsne.scverse.arguments import Seed, entry, supported


def leiden(
    adata: AnnData,
    resolution: float = 1,
    *,
    restrict_to: tuple[str, Sequence[str]] | None = None,
    random_state: Seed = 0,
    key_added: str = "leiden",
    adjacency: Any = None,
    directed: bool | None = None,
    use_weights: bool = True,
    n_iterations: int = -1,
    partition_type: None = None,
    neighbors_key: str | None = None,
    obsp: str | None = None,
    copy: bool = False,
    flavor: str | None = None,
    n_jobs: int | None = None,
) -> AnnData | None:
    """Cluster the cells, as `scanpy.tl.leiden` does, into `obs["leiden"]`.

    Clusters are numbered from "0", the largest first.

    Parameters
    ----------
    resolution
        A higher one gives more clusters.
    restrict_to
        A column of `obs` and some of its groups. Only their cells are clustered, and the result
        goes to "leiden_R" unless `key_added` is given.
    random_state
        The seed.
    key_added
        The key in `obs` and `uns`.
    adjacency, neighbors_key, obsp
        The graph itself, its entry in `uns`, or its key in `obsp`. By default the connectivities.
    directed
        The graph is taken as undirected, so True is refused unless it is symmetric.
    use_weights
        If False, every edge counts alike.
    n_iterations
        So many, or if negative, until one adds under 0.002 to the modularity.
    partition_type
        Not supported: modularity is what is optimised.
    copy
        Return a copy with the result, and leave `adata` as it is.
    flavor
        "igraph" and "leidenalg" optimise the same modularity, and give the same here.
    n_jobs
        Threads; by default all the usable cores.

    Returns
    -------
    AnnData or None
        The copy, if `copy` is set.

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> x = np.random.default_rng(0).normal(size=(100, 10))
    >>> x[60:] += 10
    >>> adata = anndata.AnnData(x)
    >>> cellsne.pp.neighbors(adata)
    >>> cellsne.tl.leiden(adata, resolution=0.2)
    >>> adata.obs["leiden"].value_counts().to_dict()
    {'0': 60, '1': 40}
    """
    supported("partition_type", partition_type, None)
    supported("flavor", flavor, None, "igraph", "leidenalg")
    arguments.require_number("resolution", resolution, 0)
    arguments.require_whole("n_iterations", abs(n_iterations), 1)
    adata, seed, threads = (
        arguments.target(adata, copy),
        seed_of(random_state),
        thread_count(n_jobs),
    )
    weights = graphs.weights_of(_graph(adata, adjacency, neighbors_key, obsp), adata.n_obs)
    if restrict_to is not None:
        names, chosen = _restricted(adata, *restrict_to)
        weights = weights[chosen][:, chosen]
    if not use_weights:
        weights.data[:] = 1
    if directed and not graphs.is_symmetric(weights):
        supported("directed", directed, None, False)

    cluster = np.arange(weights.shape[0])
    if weights.nnz:
        given = resolution, seed, threads, n_iterations if n_iterations > 0 else None
        cluster = partition_weights(graphs.undirected(weights), *given).cluster

    numbers = [str(number) for number in range(cluster.max() + 1)]
    if restrict_to is None:
        labels = Groups(cluster, numbers).to_categorical()
    else:
        prefix = "-".join(arguments.as_names(restrict_to[1]))
        names[chosen] = np.array([f"{prefix},{number}" for number in numbers], object)[cluster]
        categories = sorted(set(names[pd.notna(names)]), key=natural_order)
        labels = pd.Categorical(names, pd.Index(categories, dtype=object))
        key_added = "leiden_R" if key_added == "leiden" else key_added
    parameters = {"resolution": resolution, "random_state": seed, "n_iterations": n_iterations}
    adata.uns[key_added] = {"params": parameters}
    adata.obs[key_added] = labels
    return adata if copy else None


def _graph(adata: AnnData, adjacency: Any, neighbors_key: str | None, obsp: str | None) -> Any:
    if sum(each is not None for each in (adjacency, neighbors_key, obsp)) > 1:
        raise InputError("adjacency, neighbors_key and obsp each name a graph.", "Give only one.")
    if adjacency is not None:
        return adjacency
    if obsp is not None:
        return entry(adata.obsp, obsp, "obsp", "obsp")
    return graphs.connectivities(adata, neighbors_key)[0]


def _restricted(adata: AnnData, key: str, wanted: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The name of each cell's group, and a mask of the cells in the `wanted` groups."""
    groups = arguments.groups_of(adata, key, "restrict_to")
    places = arguments.places_of(wanted, groups, "restrict_to")
    return np.array([*groups.names, None], object)[groups.codes], np.isin(groups.codes, places)
