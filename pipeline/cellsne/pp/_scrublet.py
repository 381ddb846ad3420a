import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from anndata import AnnData

from cellsne.analysis import scrublet as method
from cellsne.analysis.scrublet import DoubletScores, Options
from cellsne.core.sparse import stack
from cellsne.errors import warn
from cellsne.estimators.parameters import seed_of, thread_count
from cellsne.execution.executor import single_threaded_blas
from cellsne.preprocess.expression import select
from cellsne.scverse import arguments
from cellsne.scverse.arguments import Seed, require_number, require_whole, supported
from cellsne.scverse.matrix import Matrix

# Scanpy gives no score to a cell with fewer.
_FEWEST_GENES = 3


@arguments.also_by_position(
    "batch_key sim_doublet_ratio expected_doublet_rate stdev_doublet_rate "
    "synthetic_doublet_umi_subsampling knn_dist_metric normalize_variance log_transform "
    "mean_center n_prin_comps use_approx_neighbors get_doublet_neighbor_parents n_neighbors "
    "threshold verbose copy random_state"
)
def scrublet(
    adata: AnnData,
    adata_sim: None = None,
    *,
    batch_key: str | None = None,
    sim_doublet_ratio: float = 2.0,
    expected_doublet_rate: float = 0.05,
    stdev_doublet_rate: float = 0.02,
    synthetic_doublet_umi_subsampling: float = 1.0,
    knn_dist_metric: str = "euclidean",
    normalize_variance: bool = True,
    log_transform: bool = False,
    mean_center: bool = True,
    n_prin_comps: int = 30,
    use_approx_neighbors: bool | None = None,
    get_doublet_neighbor_parents: bool = False,
    n_neighbors: int | None = None,
    threshold: float | None = None,
    verbose: bool = True,
    copy: bool = False,
    random_state: Seed = 0,
    layer: str | None = None,
    n_jobs: int | None = None,
) -> AnnData | None:
    """Score and call doublets in raw counts, as `scanpy.pp.scrublet` does.

    It writes `doublet_score` and `predicted_doublet` to `obs`, and `uns["scrublet"]`. Arguments
    that are not listed below are supported only at their defaults.

    Parameters
    ----------
    batch_key
        The column of `obs` that tells the samples, each of which is scored alone.
    sim_doublet_ratio
        Doublets simulated for each cell.
    expected_doublet_rate
        The share of doublets that the experiment should give.
    n_prin_comps, n_neighbors
        Of the search. By default the neighbours are half the root of the number of cells.
    threshold
        The score above which a cell is called; by default it is found from the simulated scores.
    verbose
        Tell the logger `cellsne` how many were called.
    copy
        Return a copy with the result, and leave `adata` as it is.
    random_state
        The seed of the simulation.
    layer
        Take the counts from this layer in place of X.
    n_jobs
        Threads; by default all the usable cores.

    Returns
    -------
    AnnData or None
        The copy, if `copy` is set.

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> rng = np.random.default_rng(0)
    >>> adata = anndata.AnnData(rng.poisson(rng.lognormal(size=(2, 300)).repeat(100, axis=0)))
    >>> cellsne.pp.scrublet(adata)
    >>> list(adata.obs)
    ['doublet_score', 'predicted_doublet']
    """
    supported("adata_sim", adata_sim, None)
    supported("stdev_doublet_rate", stdev_doublet_rate, 0.02)
    supported("synthetic_doublet_umi_subsampling", synthetic_doublet_umi_subsampling, 1)
    supported("knn_dist_metric", knn_dist_metric, "euclidean")
    supported("normalize_variance", normalize_variance, True)
    supported("log_transform", log_transform, False)
    supported("mean_center", mean_center, True)
    supported("use_approx_neighbors", use_approx_neighbors, None, False)
    supported("get_doublet_neighbor_parents", get_doublet_neighbor_parents, False)
    require_number("sim_doublet_ratio", sim_doublet_ratio, 0.1, 100)
    require_number("expected_doublet_rate", expected_doublet_rate, 1e-6, 0.99)
    require_whole("n_prin_comps", n_prin_comps, 1)
    if n_neighbors is not None:
        require_whole("n_neighbors", n_neighbors, 1)
    if threshold is not None:
        require_number("threshold", threshold, 0, 1)
    adata, seed, threads = (
        arguments.target(adata, copy),
        seed_of(random_state),
        thread_count(n_jobs),
    )
    samples, rate = arguments.batches_of(adata, batch_key), expected_doublet_rate
    options = Options(sim_doublet_ratio, n_prin_comps, n_neighbors)
    matrix = Matrix(adata, threads, layer, signed=False)
    found = _score_samples(matrix, samples.codes, rate, options, seed, threads)

    score, is_doublet = np.full(adata.n_obs, np.nan), np.zeros(adata.n_obs, bool)
    entries: dict[str, dict[str, Any]] = {}
    for number, (name, (cells, scores)) in enumerate(zip(samples.names, found, strict=True)):
        entries[name] = {
            "doublet_scores_sim": scores.simulated,
            "doublet_parents": np.flatnonzero(samples.codes == number).searchsorted(scores.parents),
            "parameters": {
                "expected_doublet_rate": rate,
                "sim_doublet_ratio": sim_doublet_ratio,
                "n_neighbors": options.neighbors_among(max(len(cells) // _pool_count(cells), 1)),
                "random_state": seed,
            },
        }
        if len(cells):
            limit = method.threshold(scores, rate) if threshold is None else threshold
            score[cells], is_doublet[cells] = scores.observed, scores.observed > limit
            entries[name]["threshold"] = limit
    _tell(score, is_doublet, verbose)
    adata.obs["doublet_score"] = score
    adata.obs["predicted_doublet"] = is_doublet
    is_whole, by_batch = batch_key is None, {"batches": entries, "batched_by": batch_key}
    adata.uns["scrublet"] = entries[samples.names[0]] if is_whole else by_batch
    return adata if copy else None


def _score_samples(
    matrix: Matrix, sample: np.ndarray, rate: float, options: Options, seed: int, threads: int
) -> list[tuple[np.ndarray, DoubletScores]]:
    """For each sample, the cells that have a score, and the scores. Parents are among all cells."""
    blocks, genes = matrix.map(matrix.block), np.ones(matrix.genes, bool)
    if (blocks[0].data != np.rint(blocks[0].data)).any():
        warn(f"Scrublet adds up raw counts, but {matrix.name} has fractions. Is it normalised?")
    is_filled = np.concatenate([np.diff(block.indptr) for block in blocks]) >= _FEWEST_GENES

    def score(stream: int, cells: np.ndarray) -> tuple[np.ndarray, DoubletScores] | None:
        mask = np.zeros(matrix.cells, bool)
        mask[cells] = True
        counts = stack([select(b, matrix.of_block(mask, i), genes) for i, b in enumerate(blocks)])
        rng = np.random.default_rng([seed, stream])
        found = method.doublet_scores(counts, matrix.genes, rate, rng, options)
        return found and (cells, found._replace(parents=cells[found.parents]))

    with ThreadPoolExecutor(threads) as executor, single_threaded_blas():
        futures = []
        for number in range(sample.max() + 1):
            cells = np.flatnonzero((sample == number) & is_filled)
            count = _pool_count(cells)
            pool = method.random_pools(len(cells), count, seed)
            futures.append([executor.submit(score, n, cells[pool == n]) for n in range(count)])
        return [_joined([found for f in own if (found := f.result())]) for own in futures]


def _pool_count(cells: np.ndarray) -> int:
    return max(-(-len(cells) // method.MOST_CELLS), 1)


def _joined(pools: Sequence[tuple[np.ndarray, DoubletScores]]) -> tuple[np.ndarray, DoubletScores]:
    if not pools:
        return np.empty(0, int), DoubletScores(np.empty(0), np.empty(0), np.empty((0, 2), int))
    cells, scores = zip(*pools, strict=True)
    return np.concatenate(cells), DoubletScores(*map(np.concatenate, zip(*scores, strict=True)))


def _tell(score: np.ndarray, is_doublet: np.ndarray, verbose: bool) -> None:
    if unscored := np.isnan(score).sum():
        warn(
            f"{unscored:,} cells get no doublet score: they have under {_FEWEST_GENES} genes, or "
            f"their samples have under {method.FEWEST_CELLS} cells or no variable genes."
        )
    if verbose:
        told = is_doublet.sum(), len(score) - unscored
        logging.getLogger("cellsne").info("%d of %d cells look like doublets", *told)
