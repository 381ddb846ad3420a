from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

from cellsne.core.blocks import InMemory
from cellsne.core.groups import Groups
from cellsne.core.sparse import Csr
from cellsne.errors import InputError, warn
from cellsne.estimators.parameters import thread_count
from cellsne.preprocess import gene_passes
from cellsne.preprocess.expression import Transform, select
from cellsne.preprocess.gene_passes import SMALLEST_BATCH
from cellsne.preprocess.sums import shares_of
from cellsne.preprocess.variable_genes import Columns, Cutoffs, Rule
from cellsne.readers.matrices.values import stated_log_base
from cellsne.scverse import arguments
from cellsne.scverse.arguments import require_number, require_whole, supported
from cellsne.scverse.matrix import Matrix

_OF_LOGARITHMS = ("seurat", "cell_ranger")
_OF_COUNTS = ("seurat_v3", "seurat_v3_paper", "pearson_residuals")
_USUAL_GENES = 2000
# No count has a larger natural logarithm, and soon after it float32 cannot undo one.
_LARGEST_LOGARITHM = 80


@arguments.also_by_position(
    "layer n_top_genes min_disp max_disp min_mean max_mean span n_bins flavor subset inplace "
    "batch_key check_values"
)
def highly_variable_genes(
    adata: AnnData,
    *,
    layer: str | None = None,
    n_top_genes: int | None = None,
    min_disp: float = 0.5,
    max_disp: float = np.inf,
    min_mean: float = 0.0125,
    max_mean: float = 3,
    span: float = 0.3,
    n_bins: int = 20,
    flavor: str = "seurat",
    subset: bool = False,
    inplace: bool = True,
    batch_key: str | None = None,
    check_values: bool = True,
    n_jobs: int | None = None,
) -> pd.DataFrame | None:
    """Mark the variable genes in `var`, as `scanpy.pp.highly_variable_genes` does.

    Parameters
    ----------
    layer
        Use this layer in place of X.
    n_top_genes
        How many to choose. By default the cut-offs decide, or 2,000 for a flavor of counts.
    min_disp, max_disp, min_mean, max_mean
        Cut-offs on the standardised dispersion and the mean.
    span, n_bins
        The span of the trend of "seurat_v3", and the bins of "seurat".
    flavor
        "seurat" or "cell_ranger" for logged values; "seurat_v3", "seurat_v3_paper" or
        "pearson_residuals" for counts.
    subset
        Keep the chosen genes alone.
    inplace
        If False, return the columns and leave `adata` as it is.
    batch_key
        A column of `obs`. Genes are chosen within each batch, and the choices are merged.
    check_values
        Warn if a flavor of counts is given fractions.
    n_jobs
        Threads; by default all the usable cores.

    Returns
    -------
    DataFrame or None
        The columns, unless `inplace` is set.

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.log1p(np.random.default_rng(0).poisson(1, (100, 300))))
    >>> cellsne.pp.highly_variable_genes(adata, n_top_genes=20)
    >>> int(adata.var["highly_variable"].sum())
    20
    """
    arguments.require_anndata(adata)
    supported("flavor", flavor, *_OF_LOGARITHMS, *_OF_COUNTS)
    require_number("span", span, 0.01, 1)
    require_whole("n_bins", n_bins, 1)
    cutoffs, of_counts = Cutoffs(min_disp, max_disp, min_mean, max_mean), flavor in _OF_COUNTS
    count = _USUAL_GENES if of_counts and n_top_genes is None else n_top_genes
    if count is not None:
        require_whole("n_top_genes", count, 1)
        if cutoffs != Cutoffs():
            warn(f"The best {count:,} genes are chosen, so the cut-offs play no part.")
    if inplace and arguments.target(adata).isbacked and subset:
        raise InputError("subset=True cannot shrink a backed object.", "Leave it out.")

    matrix = Matrix(adata, thread_count(n_jobs), layer, signed=not of_counts)
    logged = Transform("logged", log_base=stated_log_base(adata.uns))
    batches = _large_enough(arguments.batches_of(adata, batch_key or None))
    cells = _Cells(matrix, batches, logged if flavor == "seurat" else None)
    rule = Rule(flavor, count, bool(batch_key), cutoffs=cutoffs, bins=n_bins, span=span)
    columns = _from_counts(cells, rule, check_values) if of_counts else _by_dispersion(cells, rule)

    chosen = columns["highly_variable"]
    if not inplace:
        table = pd.DataFrame(columns, index=adata.var_names)
        return table[chosen] if subset else table
    adata.uns["hvg"] = {"flavor": flavor}
    for name, values in columns.items():
        adata.var[name] = values
    if subset:
        adata._inplace_subset_var(chosen)
    return None


@dataclass(frozen=True)
class _Cells:
    """A matrix as `gene_passes.BatchedCells`."""

    matrix: Matrix
    batches: Groups
    # A logarithm that is to be undone.
    logged: Transform | None

    @cached_property
    def _shares(self) -> list[range]:
        return shares_of(len(self.matrix.spans))

    @property
    def tasks(self) -> int:
        return len(self._shares)

    @property
    def genes(self) -> int:
        return self.matrix.genes

    @property
    def batch_sizes(self) -> np.ndarray:
        return self.batches.sizes

    def batches_in(self, task: int) -> np.ndarray:
        codes = [self.matrix.of_block(self.batches.codes, index) for index in self._shares[task]]
        return np.setdiff1d(np.concatenate(codes), [-1])

    def share(self, task: int) -> Iterator[tuple[Csr, np.ndarray]]:
        present = self.batches_in(task)
        for index in self._shares[task]:
            rows, codes = self.matrix.block(index), self.matrix.of_block(self.batches.codes, index)
            if codes.min() < 0:
                rows = select(rows, codes >= 0, np.ones(self.genes, bool))
            yield self._unlogged(rows), present.searchsorted(codes[codes >= 0])

    def _unlogged(self, rows: Csr) -> Csr:
        if self.logged is None:
            return rows
        if self.logged.in_nats(largest := rows.data.max(initial=0)) > _LARGEST_LOGARITHM:
            raise InputError(
                f'flavor="seurat" needs logged values, and {self.matrix.name} holds {largest:g}.',
                'Normalise and log the counts first, or use flavor="seurat_v3".',
            )
        return self.logged.unlogged(rows)


def _large_enough(batches: Groups) -> Groups:
    usable = batches.sizes >= SMALLEST_BATCH
    if not usable.any():
        raise InputError(
            f"Variable genes need {SMALLEST_BATCH} cells or more in a batch.",
            "Give more cells, or a batch_key with fewer values.",
        )
    if not usable.all():
        warn(
            f"{np.count_nonzero(~usable)} of the batches have under {SMALLEST_BATCH} cells, and "
            "take no part in the choice of genes."
        )
    return Groups.numbered(np.where(usable, np.cumsum(usable) - 1, -1)[batches.codes])


def _by_dispersion(cells: _Cells, rule: Rule) -> Columns:
    parts = cells.matrix.map(lambda task: gene_passes.gene_sums(task, cells), range(cells.tasks))
    return gene_passes.by_dispersion(parts, cells, rule).to_columns()


def _from_counts(cells: _Cells, rule: Rule, check_values: bool) -> Columns:
    columns = gene_passes.from_counts(InMemory(cells.matrix.threads), cells, rule).to_columns()
    totals = columns["means"] * cells.batch_sizes.sum()
    if check_values and not np.allclose(totals, totals.round(), rtol=1e-12, atol=0):
        warn(f"flavor={rule.method!r} expects raw counts, but {cells.matrix.name} has fractions.")
    if rule.method != "pearson_residuals":
        columns.pop("highly_variable_intersection", None)
    return columns
