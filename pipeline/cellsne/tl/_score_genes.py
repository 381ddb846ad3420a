from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from cellsne.analysis.gene_scores import Weights, control_genes, gene_totals
from cellsne.errors import InputError, warn
from cellsne.estimators.parameters import seed_of, thread_count
from cellsne.preprocess.sums import add_up
from cellsne.scverse import arguments
from cellsne.scverse.arguments import Seed
from cellsne.scverse.matrix import Matrix, uses_raw


@arguments.also_by_position("ctrl_size gene_pool n_bins score_name random_state copy use_raw")
def score_genes(
    adata: AnnData,
    gene_list: Sequence[str] | pd.Index,
    *,
    ctrl_as_ref: bool = True,
    ctrl_size: int = 50,
    gene_pool: Sequence[str] | pd.Index | None = None,
    n_bins: int = 25,
    score_name: str = "score",
    random_state: Seed = 0,
    copy: bool = False,
    use_raw: bool | None = None,
    layer: str | None = None,
    n_jobs: int | None = None,
) -> AnnData | None:
    """Score a set of genes in logged values, as `scanpy.tl.score_genes` does, into `obs`.

    A cell's score is its mean over the set, less its mean over control genes of like abundance.

    Parameters
    ----------
    gene_list
        Names in `var_names`. Those that are missing are left out, with a warning.
    ctrl_as_ref
        If False, the set's own genes are put aside before the controls are drawn, and not after.
    ctrl_size, n_bins, gene_pool
        So many controls are drawn from each of so many bins of abundance, among these genes.
    score_name
        The column of `obs`.
    random_state
        The seed. The controls are those that Scanpy draws from the same one.
    copy
        Return a copy with the result, and leave `adata` as it is.
    use_raw, layer
        The values. By default `.raw` if there is one, and else X.
    n_jobs
        Threads; by default all the usable cores.

    Returns
    -------
    AnnData or None
        The copy, if `copy` is set.

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).random((100, 300)))
    >>> cellsne.tl.score_genes(adata, ["3", "14", "15"], score_name="mine")
    >>> list(adata.obs)
    ['mine']
    """
    arguments.require_whole("ctrl_size", ctrl_size, 1)
    arguments.require_whole("n_bins", n_bins, 2)
    adata, seed = arguments.target(adata, copy), seed_of(random_state)
    matrix = Matrix(adata, thread_count(n_jobs), layer, uses_raw(adata, use_raw, layer))
    genes = np.sort(_places(gene_list, matrix, "gene_list"))
    pool = None if gene_pool is None else _places(gene_pool, matrix, "gene_pool")

    # Only the order of the means matters, and their sums have the same.
    totals = add_up(matrix.map(lambda index: gene_totals(matrix.block(index), matrix.genes)))
    controls = control_genes(totals, genes, ctrl_size, n_bins, seed, pool, ctrl_as_ref)
    weights = Weights.of([genes], [controls], matrix.genes)
    scores = np.concatenate(matrix.map(lambda index: weights.scores(matrix.block(index))))
    adata.obs[score_name] = scores[:, 0]
    return adata if copy else None


def _places(given: Sequence[str] | pd.Index, matrix: Matrix, argument: str) -> np.ndarray:
    """In the order given, which decides the draws."""
    names, known = pd.Index(arguments.as_names(given)).unique(), matrix.var.index
    missing = names[~names.isin(known)]
    if len(missing) == len(names):
        raise InputError(
            f"No gene of {argument} is among those of {matrix.name}.",
            f"Spell them as var_names does: {', '.join(known[:3])}, ...",
        )
    if len(missing):
        some = ", ".join(missing[:5]) + (", ..." if len(missing) > 5 else ".")
        warn(f"{len(missing):,} genes of {argument} are not among those of {matrix.name}: {some}")
    places = known.get_indexer_for(names)
    return places[places >= 0]
