"""The passes over blocks of cells by which variable genes are chosen, within each batch."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from cellsne.core.blocks import Runner
from cellsne.core.frames import pack_json, unpack_json
from cellsne.core.records import Arrays, MemoryBlock, Record
from cellsne.core.sparse import Csr
from cellsne.kernels.arguments import typed
from cellsne.kernels.preprocess.residuals import add_residual_sums
from cellsne.preprocess import variable_genes
from cellsne.preprocess.components import identical_cells
from cellsne.preprocess.expression import with_values
from cellsne.preprocess.sums import GeneSums, Sums, cell_sums, kernel_arrays, reciprocal
from cellsne.preprocess.variable_genes import Rule

# The overdispersion of Pearson residuals, as in Scanpy.
THETA = 100.0
# Fewer cells give no usable variance, so a smaller batch has no say in the choice of genes.
SMALLEST_BATCH = 3


class BatchedCells(Protocol):
    """Cells by genes, in blocks that are dealt to tasks."""

    @property
    def tasks(self) -> int: ...

    @property
    def genes(self) -> int: ...

    @property
    def batch_sizes(self) -> np.ndarray: ...

    def batches_in(self, task: int) -> np.ndarray:
        """The batches that a task has cells of."""

    def share(self, task: int) -> Iterator[tuple[Csr, np.ndarray]]:
        """Each of a task's blocks, with the place of each cell's batch in `batches_in`."""


class GeneChoice(Record):
    """Which kept genes are variable. Its block holds each `var` column of the method."""

    highly_variable: np.ndarray
    columns: np.ndarray  # their names, as JSON

    @classmethod
    def of_columns(cls, columns: Arrays) -> "GeneChoice":
        return cls.of(MemoryBlock(columns)).updated(columns=pack_json(list(columns)))

    def to_columns(self) -> dict[str, np.ndarray]:
        return {name: self.block[name] for name in unpack_json(self.columns)}


class Trend(Record):
    """Both are (batches, genes)."""

    expected: np.ndarray  # variance
    ceilings: np.ndarray  # at which counts are clipped


def by_dispersion(parts: Sequence[Sums], cells: BatchedCells, rule: Rule) -> GeneChoice:
    """`seurat` and `cell_ranger`, from each task's `gene_sums`."""
    means, variances = _moments(_by_batch(parts, cells), cells)
    return GeneChoice.of_columns(variable_genes.by_dispersion(means, variances, rule))


def from_counts(runner: Runner, cells: BatchedCells, rule: Rule) -> GeneChoice:
    """`seurat_v3` and `pearson_residuals`, which each read the raw counts twice."""
    parts = runner.map("moments", gene_sums, cells.tasks, cells)
    moments = runner.once("totals", _total, parts, cells)
    if rule.method == "pearson_residuals":
        parts = runner.map("residuals", _residual_sums, cells.tasks, cells, moments)
        return runner.once("genes", _by_residuals, parts, moments, cells, rule)
    trend = runner.once("trend", _trend, moments, cells, rule.span)
    parts = runner.map("clipped", gene_sums, cells.tasks, cells, trend)
    return runner.once("genes", _by_clipped_variance, parts, moments, trend, cells, rule)


def gene_sums(task: int, cells: BatchedCells, trend: Trend | None = None) -> Sums:
    """Moments of a task's values, clipped at the trend's ceilings if there is one."""
    sums = GeneSums.zeros(len(cells.batches_in(task)), cells.genes)
    ceilings = None if trend is None else trend.ceilings[cells.batches_in(task)]
    for counts, batches in cells.share(task):
        if ceilings is not None:
            ceiling = ceilings[np.repeat(batches, np.diff(counts.indptr)), counts.indices]
            counts = with_values(counts, np.minimum(counts.data, ceiling))
        sums.add(counts, batches)
    return Sums(sums=sums.table)


def _residual_sums(task: int, cells: BatchedCells, moments: Sums) -> Sums:
    totals = GeneSums(moments.sums).totals[cells.batches_in(task)]
    shares = totals * reciprocal(totals.sum(axis=1))[:, None]
    # Scanpy clips every batch at the root of the first one's size.
    clip = float(np.sqrt(cells.batch_sizes[0]))
    sums = np.zeros((len(shares), 2, cells.genes))
    for counts, batches in cells.share(task):
        depths = cell_sums(counts, np.ones(cells.genes))[0]
        groups = typed(batches, np.int32)
        add_residual_sums(*kernel_arrays(counts), groups, depths, shares, THETA, clip, sums)
    return Sums(sums=sums)


def _by_batch(parts: Sequence[Sums], cells: BatchedCells) -> np.ndarray:
    """The tasks' sums, added up for each batch."""
    total = np.zeros((len(cells.batch_sizes), *parts[0].sums.shape[1:]))
    for task, part in enumerate(parts):
        total[cells.batches_in(task)] += part.sums
    return total


def _total(parts: Sequence[Sums], cells: BatchedCells) -> Sums:
    return Sums(sums=_by_batch(parts, cells))


def _moments(sums: np.ndarray, cells: BatchedCells) -> tuple[np.ndarray, np.ndarray]:
    means, variances = GeneSums(sums).moments(cells.batch_sizes)
    if not variances.any():
        raise identical_cells(cells.batch_sizes.sum())
    return means, variances


def _trend(moments: Sums, cells: BatchedCells, span: float) -> Trend:
    means, variances = _moments(moments.sums, cells)
    expected = variable_genes.expected_variances(means, variances, span)
    return Trend(expected=expected, ceilings=means + np.sqrt(expected * cells.batch_sizes[:, None]))


def _by_clipped_variance(
    parts: Sequence[Sums], moments: Sums, trend: Trend, cells: BatchedCells, rule: Rule
) -> GeneChoice:
    clipped, n = GeneSums(_by_batch(parts, cells)), cells.batch_sizes[:, None]
    means = GeneSums(moments.sums).totals / n
    deviations = clipped.squares - 2 * means * clipped.totals + n * means**2
    return _ranked(deviations / ((n - 1) * trend.expected), moments, cells, rule)


def _by_residuals(
    parts: Sequence[Sums], moments: Sums, cells: BatchedCells, rule: Rule
) -> GeneChoice:
    mean, mean_square = _by_batch(parts, cells).swapaxes(0, 1) / cells.batch_sizes[:, None]
    return _ranked(mean_square - mean**2, moments, cells, rule)


def _ranked(scores: np.ndarray, moments: Sums, cells: BatchedCells, rule: Rule) -> GeneChoice:
    means, variances = GeneSums(moments.sums.sum(axis=0)).moments(cells.batch_sizes.sum())
    columns = variable_genes.by_rank(scores, rule)
    return GeneChoice.of_columns({**columns, "means": means, "variances": variances})
