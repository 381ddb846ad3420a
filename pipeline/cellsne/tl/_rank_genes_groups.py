from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from cellsne.analysis import rank_sums
from cellsne.analysis.marker_tables import Statistics
from cellsne.analysis.markers import RankTest
from cellsne.core.blocks import InMemory
from cellsne.core.groups import Groups
from cellsne.errors import InputError, warn
from cellsne.estimators.parameters import thread_count
from cellsne.kernels.analysis.bands import GROUP_BITS
from cellsne.kernels.analysis.rank_sums import TOTAL
from cellsne.preprocess.expression import Transform
from cellsne.preprocess.sums import GeneSums, add_up
from cellsne.readers.matrices.values import stated_log_base
from cellsne.scverse import arguments
from cellsne.scverse.arguments import supported
from cellsne.scverse.matrix import Matrix, uses_raw

# The last number is for the cells of no group.
_MOST_GROUPS = 2**GROUP_BITS - 1


@arguments.also_by_position(
    "mask_var use_raw groups reference n_genes rankby_abs pts key_added copy method corr_method "
    "tie_correct layer"
)
def rank_genes_groups(
    adata: AnnData,
    groupby: str,
    *,
    mask_var: Any = None,
    use_raw: bool | None = None,
    groups: str | Sequence[str] = "all",
    reference: str = "rest",
    n_genes: int | None = None,
    rankby_abs: bool = False,
    pts: bool = False,
    key_added: str | None = None,
    copy: bool = False,
    method: str | None = "wilcoxon",
    corr_method: str = "benjamini-hochberg",
    tie_correct: bool = False,
    layer: str | None = None,
    n_jobs: int | None = None,
) -> AnnData | None:
    """Marker genes by Wilcoxon's test, as by `scanpy.tl.rank_genes_groups`, in `uns`.

    Parameters
    ----------
    groupby
        The column of `obs` that holds the groups.
    mask_var
        A mask of the genes to test, or the name of a column of `var`.
    use_raw, layer
        The logged values. By default `.raw` if there is one, and else X.
    groups, reference
        The groups to test, and the group to set each against; by default all the other cells.
    n_genes, rankby_abs
        How many genes to list, and whether by the size of their scores alone.
    pts
        Also give the share of the cells that express each gene.
    key_added
        The key in `uns`, in place of "rank_genes_groups".
    copy
        Return a copy with the result, and leave `adata` as it is.
    method
        Only "wilcoxon" is supported. Scanpy's default is a t-test.
    corr_method
        "benjamini-hochberg" or "bonferroni".
    tie_correct
        Correct the scores for tied values.
    n_jobs
        Threads; by default all the usable cores.

    Returns
    -------
    AnnData or None
        The copy, if `copy` is set.

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> x = np.random.default_rng(0).random((100, 30))
    >>> x[:50, 7] += 1
    >>> adata = anndata.AnnData(x)
    >>> adata.obs["kind"] = ["a"] * 50 + ["b"] * 50
    >>> cellsne.tl.rank_genes_groups(adata, "kind", method="wilcoxon")
    >>> adata.uns["rank_genes_groups"]["names"]["a"][0]
    '7'
    """
    supported("method", method, None, "wilcoxon")
    supported("corr_method", corr_method, "benjamini-hochberg", "bonferroni")
    if n_genes is not None:
        arguments.require_whole("n_genes", n_genes, 1)
    adata, threads = arguments.target(adata, copy), thread_count(n_jobs)
    use_raw = uses_raw(adata, use_raw, layer)
    matrix = Matrix(adata, threads, layer, use_raw)
    has_same_genes = matrix.var.index.equals(adata.var_names)
    genes = arguments.gene_mask(adata.var if has_same_genes else matrix.var, mask_var)
    labels = arguments.groups_of(adata, groupby, "groupby")
    tested, other = _chosen_groups(labels, groups, reference)

    transform = Transform("logged", log_base=stated_log_base(adata.uns))
    given = matrix, genes, transform, tie_correct, threads
    if other is None:
        number = np.full(len(labels.names) + 1, len(tested))
        number[tested] = np.arange(len(tested))
        tests = [_test(number[labels.codes], len(tested), *given)]
    else:
        outside = np.where(labels.codes == other, 1, -1)
        tests = [_test(np.where(labels.codes == each, 0, outside), 1, *given) for each in tested]
    totals = tests[0].sums[..., TOTAL]
    if (totals == np.rint(totals)).all():
        warn(f"{matrix.name} looks like raw counts, and fold changes are of logged values.")

    found = Statistics(*map(np.concatenate, zip(*map(Statistics.of, tests), strict=True)))
    if corr_method == "bonferroni":
        found = found._replace(pvals_adj=np.minimum(found.pvals * genes.sum(), 1))
    scores = np.concatenate([test.scores for test in tests])
    order = np.argsort(-np.abs(scores) if rankby_abs else -scores, axis=1, kind="stable")
    names, gene_names = [labels.names[each] for each in tested], matrix.var.index[genes]
    entry: dict[str, Any] = {
        "params": {
            "groupby": groupby,
            "reference": str(reference),
            "method": "wilcoxon",
            "use_raw": use_raw,
            "layer": layer,
            "corr_method": corr_method,
        },
        **found.records(dict(enumerate(names)), gene_names, order[:, :n_genes]),
    }
    if pts:
        own, rest = (np.concatenate([test.shares[side] for test in tests]).T for side in (0, 1))
        entry["pts"] = pd.DataFrame(own, gene_names, names)
        if other is None:
            entry["pts_rest"] = pd.DataFrame(rest, gene_names, names)
        else:
            entry["pts"][labels.names[other]] = rest[:, 0]
    adata.uns[key_added or "rank_genes_groups"] = entry
    return adata if copy else None


def _chosen_groups(labels: Groups, groups: Any, reference: Any) -> tuple[list[int], int | None]:
    """The numbers of the groups to test, and that of the reference."""
    is_all = isinstance(groups, str) and groups == "all"
    named = range(len(labels.names)) if is_all else arguments.places_of(groups, labels, "groups")
    other = None if reference == "rest" else arguments.places_of(reference, labels, "reference")[0]
    tested = [each for each in named if each != other]
    if not tested or labels.sizes[tested[0]] == len(labels.codes):
        raise InputError("There are no two sets of cells to compare.", "Name more groups.")
    if len(tested) > _MOST_GROUPS:
        raise InputError(
            f"groupby has {len(tested):,} groups, and at most {_MOST_GROUPS:,} are tested at once.",
            "Name a column of clusters or cell types, or choose some with groups.",
        )
    if lone := [labels.names[n] for n in (*tested, other) if n is not None and labels.sizes[n] < 2]:
        raise InputError(
            f"A group of one cell cannot be tested: {', '.join(lone[:10])}.",
            "Name the others with groups.",
        )
    return tested, other


def _test(
    group: np.ndarray,
    count: int,
    matrix: Matrix,
    genes: np.ndarray,
    transform: Transform,
    tie_correct: bool,
    threads: int,
) -> RankTest:
    """Groups below `count` are tested. Group `count` only joins the rest, and -1 takes no part."""
    runner, width, is_kept = InMemory(threads), int(genes.sum()), group >= 0
    used = [index for index in range(len(matrix.spans)) if matrix.of_block(is_kept, index).any()]

    def nonzeros(index: int) -> np.ndarray:
        sums = GeneSums.zeros(1, width)
        sums.add(matrix.block(index, genes), np.minimum(matrix.of_block(group, index), 0))
        return sums.cells[0].astype(np.int64)

    def deal(index: int) -> rank_sums.Chunk:
        block = matrix.block(index, genes), matrix.of_block(is_kept, index)
        return rank_sums.deal([block], bands, transform, np.ones(width, bool))

    bands = rank_sums.Bands.of(add_up(matrix.map(nonzeros, used)))
    chunks = matrix.map(deal, used)
    dealt = bands, rank_sums.by_band(runner, chunks), rank_sums.find_levels(chunks, transform)

    def of_genes(task: Any, *args: Any) -> np.ndarray:
        return np.concatenate(runner.map("bands", task, len(bands), *dealt, *args))

    sums = of_genes(rank_sums.rank_sums, group[is_kept], count + 1).swapaxes(0, 1)
    sizes = np.bincount(group[is_kept], minlength=count + 1)
    return RankTest(sums, sizes, transform, of_genes(rank_sums.tie_sums) if tie_correct else None)
