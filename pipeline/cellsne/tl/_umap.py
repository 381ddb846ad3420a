from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from cellsne.core.blocks import InMemory
from cellsne.embedding.tsne.fit import as_rows
from cellsne.embedding.tsne.start import checked_start
from cellsne.embedding.umap.curve import fit_curve
from cellsne.embedding.umap.descent import Descent, lay_out
from cellsne.embedding.umap.start import jittered, principal_start, random_start, spectral_start
from cellsne.errors import InputError
from cellsne.estimators.matrices import start_rows
from cellsne.estimators.parameters import seed_of, thread_count
from cellsne.kernels.umap.forces import MOST_B
from cellsne.scverse import arguments, graphs
from cellsne.scverse.arguments import Seed, require_number, require_whole
from cellsne.scverse.representation import dense, in_memory


@arguments.also_by_position(
    "min_dist spread n_components maxiter alpha gamma negative_sample_rate init_pos random_state "
    "a b copy method neighbors_key"
)
def umap(
    adata: AnnData,
    *,
    min_dist: float = 0.5,
    spread: float = 1.0,
    n_components: int = 2,
    maxiter: int | None = None,
    alpha: float = 1.0,
    gamma: float = 1.0,
    negative_sample_rate: int = 5,
    init_pos: str | np.ndarray | None = None,
    random_state: Seed = 0,
    a: float | None = None,
    b: float | None = None,
    method: str = "umap",
    key_added: str | None = None,
    neighbors_key: str | None = "neighbors",
    copy: bool = False,
    n_jobs: int | None = None,
) -> AnnData | None:
    """Lay out the neighbour graph, as `scanpy.tl.umap` does, in `obsm["X_umap"]`.

    Parameters
    ----------
    min_dist, spread, a, b
        How closely cells may lie, and the scale of the layout; or the curve that those give.
    n_components
        The dimensions of the layout.
    maxiter
        The epochs; by default 500 up to 10,000 cells, and 200 above.
    alpha, gamma, negative_sample_rate
        The learning rate, the weight of repulsion, and the samples that repel for each edge.
    init_pos
        "spectral", "random", "paga", a key of `obsm`, or positions. By default the principal
        components of the entry of `obsm` that the graph was made from, or else "spectral".
    random_state
        The seed. The layout is the same for any `n_jobs`.
    method
        Only "umap" is supported.
    key_added
        The key in both `obsm` and `uns`, in place of the usual ones.
    neighbors_key
        The entry of `uns` that describes the graph.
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
    >>> cellsne.pp.neighbors(adata)
    >>> cellsne.tl.umap(adata)
    >>> adata.obsm["X_umap"].shape
    (100, 2)
    """
    arguments.supported("method", method, "umap")
    require_whole("n_components", n_components, 1, 100)
    require_number("alpha", alpha, 1e-9, 1e6)
    require_number("gamma", gamma, 0, 1e6)
    require_whole("negative_sample_rate", negative_sample_rate, 0, 1000)
    if maxiter is not None:
        require_whole("maxiter", maxiter, 0)
    a, b = _curve(min_dist, spread, a, b)
    adata, seed, threads = (
        arguments.target(adata, copy),
        seed_of(random_state),
        thread_count(n_jobs),
    )
    how = Descent(
        a=a,
        b=b,
        n_epochs=maxiter,
        learning_rate=alpha,
        repulsion_strength=gamma,
        negative_sample_rate=negative_sample_rate,
        seed=seed,
    )
    stored, parameters = graphs.connectivities(adata, neighbors_key)
    graph = graphs.undirected(graphs.weights_of(stored, adata.n_obs))
    if init_pos is None:
        start = _usual_start(adata, graph, parameters, n_components, seed)
    else:
        start = _given_start(adata, graph, init_pos, n_components, seed)

    adata.obsm[key_added or "X_umap"] = lay_out(graph, start, how, InMemory(threads))
    seeded = {"random_state": seed} if seed else {}
    adata.uns[key_added or "umap"] = {"params": {"a": a, "b": b, **seeded}}
    return adata if copy else None


def _curve(min_dist: float, spread: float, a: float | None, b: float | None) -> tuple[float, float]:
    if a is None and b is None:
        require_number("spread", spread, 1e-3, 1e3)
        require_number("min_dist", min_dist, 0, spread)
        return fit_curve(min_dist, spread)
    if a is None or b is None:
        raise InputError("Only one of a and b is given.", "Give both, or neither.")
    require_number("a", a, 1e-9, 1e6)
    require_number("b", b, 1e-3, MOST_B)
    return a, b


def _usual_start(
    adata: AnnData, graph: Any, parameters: Mapping[str, Any], dims: int, seed: int
) -> np.ndarray:
    # A run's own graph names its representation under another key; see `on_components`.
    key = parameters.get("use_rep") or parameters.get("representation", "X_pca")
    if key not in adata.obsm:
        return spectral_start(graph, dims, seed)
    x = in_memory(adata.obsm[key])[:, : parameters.get("n_pcs") or None]
    return principal_start(as_rows(start_rows(x, seed)), adata.n_obs, dims, seed)


def _given_start(adata: AnnData, graph: Any, given: Any, dims: int, seed: int) -> np.ndarray:
    if isinstance(given, str):
        if given in adata.obsm or given not in ("spectral", "random", "paga"):
            given = arguments.entry(adata.obsm, given, "init_pos", "obsm")
        elif given == "spectral":
            return spectral_start(graph, dims, seed)
        elif given == "random":
            return random_start(adata.n_obs, dims, seed)
        else:
            given = _around_paga_nodes(adata, seed)
    return jittered(checked_start(dense(given), adata.n_obs, dims), seed)


def _around_paga_nodes(adata: AnnData, seed: int) -> np.ndarray:
    """Each group's cells are strewn about its node, half way to the group that it links to most."""
    paga = adata.uns.get("paga", {})
    if "pos" not in paga:
        raise InputError(
            'init_pos="paga" needs the positions in uns["paga"]["pos"].',
            "Run `scanpy.tl.paga` and `scanpy.pl.paga` first.",
        )
    nodes, links = np.asarray(paga["pos"]), dense(paga["connectivities"])
    reach = (nodes - nodes[links.argmax(axis=1)]) * (links.max(axis=1, keepdims=True) > 0)
    group = adata.obs[paga["groups"]].cat.codes.to_numpy()
    return nodes[group] + (random_start(len(group), 2, seed) - 0.5) * reach[group]
