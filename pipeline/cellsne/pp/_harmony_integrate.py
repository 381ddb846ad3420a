import logging
from collections.abc import Sequence

import numpy as np
from anndata import AnnData

from cellsne.core.blocks import InMemory
from cellsne.core.records import Rows, join
from cellsne.errors import InputError, warn
from cellsne.estimators.parameters import seed_of, thread_count
from cellsne.execution.executor import single_threaded_blas
from cellsne.neighbors.metrics import survey
from cellsne.preprocess.gene_passes import SMALLEST_BATCH
from cellsne.preprocess.harmony.fit import correct, design_of
from cellsne.readers.source import spans
from cellsne.scverse import arguments
from cellsne.scverse.arguments import Seed
from cellsne.scverse.representation import dense


@arguments.also_by_position("basis adjusted_basis")
def harmony_integrate(
    adata: AnnData,
    key: str | Sequence[str],
    *,
    basis: str = "X_pca",
    adjusted_basis: str = "X_pca_harmony",
    theta: float | None = None,
    random_state: Seed = 0,
    verbose: bool = True,
    n_jobs: int | None = None,
) -> None:
    """Take the differences between batches out of `obsm[basis]`, by Harmony.

    It stands in for `scanpy.external.pp.harmony_integrate`, with the pipeline's own Harmony. Of
    harmonypy's options it takes only those below.

    Parameters
    ----------
    key
        The column of `obs` that tells the batches, or several.
    basis, adjusted_basis
        The keys in `obsm` of what is corrected, and of the result.
    theta
        How strongly the batches are mixed; by default 2.
    random_state
        The seed of the first clusters.
    verbose
        Tell the logger `cellsne` what was done.
    n_jobs
        Threads; by default all the usable cores.

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).normal(size=(100, 30)))
    >>> adata.obs["sample"] = ["a", "b"] * 50
    >>> cellsne.pp.pca(adata, 5)
    >>> cellsne.pp.harmony_integrate(adata, "sample")
    >>> adata.obsm["X_pca_harmony"].shape
    (100, 5)
    """
    theta = 2.0 if theta is None else theta
    arguments.require_number("theta", theta, 0)
    adata, seed, threads = arguments.target(adata), seed_of(random_state), thread_count(n_jobs)
    names = [key] if isinstance(key, str) else list(key)
    if not names:
        raise InputError("key names no column.", "Name the column of obs that tells the batches.")
    levels = [arguments.batches_of(adata, name, "key").codes for name in names]
    x = np.ascontiguousarray(dense(arguments.entry(adata.obsm, basis, "basis", "obsm")), np.float32)
    rows: Sequence[Rows] = [Rows(x=x[start:stop]) for start, stop in spans(len(x))]
    survey(rows, "euclidean")

    design = design_of(rows, levels)
    batches = int(design.batch.max()) + 1
    if batches == 1:
        warn(f"All the cells have the same {key!r}, so Harmony changes nothing.")
    elif batches > len(x) / SMALLEST_BATCH:
        raise InputError(
            f"key: {key!r} has {batches:,} values for {len(x):,} cells, so it tells no batches.",
            "Name a column such as the sample, the donor or the protocol.",
        )
    else:
        with single_threaded_blas():
            rows = correct(InMemory(threads), rows, design, theta, seed)
    adata.obsm[adjusted_basis] = join(rows).x
    if verbose:
        logging.getLogger("cellsne").info("aligned %d batches with Harmony", batches)
