"""The passes of the normalize stage that choose its genes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.blocks import Runner
from cellsne.core.frames import pack_json
from cellsne.core.records import Arrays, MemoryBlock, Record
from cellsne.core.sparse import Csr
from cellsne.errors import InputError, warn
from cellsne.kernels.arguments import typed
from cellsne.kernels.preprocess.residuals import add_residual_sums
from cellsne.preprocess import variable_genes
from cellsne.preprocess.components import identical_cells
from cellsne.preprocess.conditions import is_file
from cellsne.preprocess.expression import Transform, select, with_values
from cellsne.preprocess.gene_sets import matching
from cellsne.preprocess.name_lists import read_names
from cellsne.preprocess.sums import (
    GeneSums,
    Sums,
    cell_sums,
    kernel_arrays,
    reciprocal,
)
from cellsne.readers.names.gene_names import GeneNames
from cellsne.settings import Settings
from cellsne.settings.inputs import as_tuple
from cellsne.stages.filter import Filtered
from cellsne.stages.filtered_counts import FilteredCounts

# The overdispersion of Pearson residuals, as in Scanpy.
THETA = 100.0


class GeneChoice(Record):
    """For the kept genes. Its block holds each `var` column that the method gives."""

    highly_variable: np.ndarray
    columns: np.ndarray  # their names, as JSON


class Trend(Record):
    """Both are (batches, genes)."""

    expected: np.ndarray  # variance
    ceilings: np.ndarray  # at which counts are clipped


def choose_genes(
    runner: Runner, kept: FilteredCounts, transform: Transform, settings: Settings
) -> GeneChoice:
    count, method = settings.n_genes, settings.gene_method
    if settings.gene_list is not None:
        return runner.once("genes", _given, _listed(kept, settings.gene_list), kept)
    if kept.filtered.genes <= count:
        return runner.once("genes", _given, np.ones(kept.filtered.genes, bool), kept)
    if kept.source.values == "scaled" and transform.kind == "none":
        raise InputError(
            "Variable genes cannot be chosen from values that are centred already.",
            f"Name them with --gene-list, or use all with --n-genes {kept.filtered.genes}.",
        )

    def summed(step: str, task: Callable[..., Sums], *args: object) -> Sequence[Sums]:
        return runner.map(step, task, len(kept.filtered.shares), kept, *args)

    if method in ("seurat", "cell_ranger"):
        task = _linear_sums if method == "seurat" else _transformed_sums
        parts = summed("moments", task, transform)
        return runner.once("genes", _by_dispersion, parts, kept, count, method)
    if transform.kind != "log1p":
        raise InputError(
            f"--gene-method {method} needs counts, and these values are not taken as counts.",
            "Point --layer at the counts, or use --gene-method seurat.",
        )
    moments = runner.once("totals", _total, summed("moments", _count_sums), kept)
    if method == "seurat_v3":
        trend = runner.once("trend", _trend, moments, kept)
        parts = summed("clipped", _count_sums, trend)
        return runner.once("genes", _by_clipped_variance, parts, moments, trend, kept, count)
    parts = summed("residuals", _residual_sums, moments)
    return runner.once("genes", _by_residuals, parts, moments, kept, count)


def _listed(kept: FilteredCounts, gene_list: str | Sequence[str]) -> np.ndarray:
    """A mask of the kept genes that the list names, by index or by any column of IDs or symbols."""
    var = kept.source.var()[kept.filtered.gene_mask()]
    namings, genes = [var.index, *(var[column] for column in var)], GeneNames(var)
    if isinstance(gene_list, str):
        known = set().union(*namings)
        gene_list = read_names(gene_list, lambda name: name in known or bool(genes.places(name)))
    wanted = set(gene_list)
    names = max(namings, key=lambda names: len(wanted.intersection(names)))
    mask, others = np.array(names.isin(wanted)), sorted(wanted.difference(names))
    places = genes.find(others)
    mask[places[places >= 0]] = True
    missing = [name for name, place in zip(others, places, strict=True) if place < 0]
    if len(missing) == len(wanted):
        raise InputError(
            f"None of the {len(wanted):,} genes of --gene-list is among the kept genes.",
            f"Give one name a line, spelled as in the input: {', '.join(var.index[:3])}, ...",
        )
    if missing:
        warn(
            f"{len(missing):,} of the {len(wanted):,} genes of --gene-list are not among the kept "
            f"genes: {', '.join(missing[:5])}{', ...' if len(missing) > 5 else '.'}"
        )
    return mask


def excluded_genes(var: pd.DataFrame, filtered: Filtered, settings: Settings) -> np.ndarray:
    """A mask of the kept genes that --exclude-genes names."""
    assert filtered.gene_table is not None
    terms: list[str] = []
    genes = GeneNames(var)
    for text in as_tuple(settings.exclude_genes):
        if _names_a_file(text):
            terms += read_names(text, lambda name: bool(genes.places(name)))
        else:
            terms += (
                [text] if text.startswith("^") else filter(None, map(str.strip, text.split(",")))
            )
    found, unmatched = matching(var, terms, filtered.gene_table.mt)
    if unmatched:
        some = ", ".join(unmatched[:5]) + (", ..." if len(unmatched) > 5 else ".")
        warn(f"--exclude-genes: no gene of the input matches {some}")
    return found[filtered.gene_mask()]


def _names_a_file(text: str) -> bool:
    return is_file(text) or text.endswith((".txt", ".csv", ".tsv"))


def gene_files(settings: Settings) -> dict[str, Any]:
    """For `Stage.sources`."""
    files: dict[str, Any] = {}
    if isinstance(settings.gene_list, str):
        files["gene_list"] = settings.gene_list
    if terms := as_tuple(settings.exclude_genes):
        files["exclude_genes"] = [t if _names_a_file(t) else np.array([t]) for t in terms]
    return files


def _given(mask: np.ndarray, kept: FilteredCounts) -> GeneChoice:
    if kept.excluded is not None:
        mask = mask & ~kept.excluded
    return _table({"highly_variable": mask})


def _table(columns: Arrays) -> GeneChoice:
    if not columns["highly_variable"].any():
        raise InputError("--exclude-genes leaves no gene to map the cells by.", "Exclude fewer.")
    return GeneChoice.of(MemoryBlock(columns)).updated(columns=pack_json(list(columns)))


def _linear_sums(task: int, kept: FilteredCounts, transform: Transform) -> Sums:
    """Moments of the values before any logarithm; for counts, at the common depth."""
    assert kept.filtered.parts is not None
    sums = GeneSums(np.array(kept.filtered.parts[task].kept_sums[None]))
    # The filter's own moments hold unless a dropped gene has changed some cell's depth.
    if kept.batches is not None or sums.cells[0, ~kept.filtered.gene_mask()].any():
        sums = GeneSums.zeros(len(kept.batches_in(task)), kept.filtered.input_genes)
        for counts, batches in kept.share(task):
            weights = reciprocal(kept.depths(counts)) if transform.kind == "log1p" else None
            sums.add(transform.unlogged(counts), batches, weights)
    if transform.kind == "log1p":
        sums.scale(transform.target_sum)
    return Sums(sums=sums.table[:, kept.filtered.gene_mask()])


def _transformed_sums(task: int, kept: FilteredCounts, transform: Transform) -> Sums:
    genes = kept.filtered.gene_mask()
    sums = GeneSums.zeros(len(kept.batches_in(task)), kept.filtered.genes)
    for counts, batches in kept.share(task):
        sums.add(transform.apply(counts, batches >= 0, genes, genes), batches[batches >= 0])
    return Sums(sums=sums.table)


def _count_sums(task: int, kept: FilteredCounts, trend: Trend | None = None) -> Sums:
    """Moments of the raw counts, clipped at the trend's ceilings if there is one."""
    sums = GeneSums.zeros(len(kept.batches_in(task)), kept.filtered.genes)
    ceilings = None if trend is None else trend.ceilings[kept.batches_in(task)]
    for counts, batches in _kept_only(kept, task):
        if ceilings is not None:
            ceiling = ceilings[np.repeat(batches, np.diff(counts.indptr)), counts.indices]
            counts = with_values(counts, np.minimum(counts.data, ceiling))
        sums.add(counts, batches)
    return Sums(sums=sums.table)


def _residual_sums(task: int, kept: FilteredCounts, moments: Sums) -> Sums:
    totals = GeneSums(moments.sums).totals[kept.batches_in(task)]
    shares = totals * reciprocal(totals.sum(axis=1))[:, None]
    # Scanpy clips every batch at the root of the first one's size.
    clip = float(np.sqrt(kept.batch_sizes[0]))
    sums = np.zeros((len(shares), 2, kept.filtered.genes))
    for counts, batches in _kept_only(kept, task):
        depths = cell_sums(counts, np.ones(kept.filtered.genes))[0]
        groups = typed(batches, np.int32)
        add_residual_sums(*kernel_arrays(counts), groups, depths, shares, THETA, clip, sums)
    return Sums(sums=sums)


def _kept_only(kept: FilteredCounts, task: int) -> Iterator[tuple[Csr, np.ndarray]]:
    genes = kept.filtered.gene_mask()
    for counts, batches in kept.share(task):
        yield select(counts, batches >= 0, genes), batches[batches >= 0]


def _by_batch(parts: Sequence[Sums], kept: FilteredCounts) -> np.ndarray:
    """The tasks' sums, added up for each batch."""
    total = np.zeros((len(kept.batch_sizes), *parts[0].sums.shape[1:]))
    for task, part in enumerate(parts):
        total[kept.batches_in(task)] += part.sums
    return total


def _total(parts: Sequence[Sums], kept: FilteredCounts) -> Sums:
    return Sums(sums=_by_batch(parts, kept))


def _by_dispersion(
    parts: Sequence[Sums], kept: FilteredCounts, count: int, method: str
) -> GeneChoice:
    means, variances = GeneSums(_by_batch(parts, kept)).moments(kept.batch_sizes)
    if not variances.any():
        raise identical_cells(kept.filtered.cells)
    columns = variable_genes.by_dispersion(
        means, variances, count, method, kept.batches is not None, kept.excluded
    )
    if not columns["highly_variable"].any() and kept.excluded is None:
        raise InputError(
            f"The {method} method cannot rank the genes: those of like mean vary alike.",
            f"Use all of them with --n-genes {kept.filtered.genes}, or name some with --gene-list.",
        )
    return _table(columns)


def _trend(moments: Sums, kept: FilteredCounts) -> Trend:
    means, variances = GeneSums(moments.sums).moments(kept.batch_sizes)
    if not variances.any():
        raise identical_cells(kept.filtered.cells)
    expected = variable_genes.expected_variances(means, variances)
    return Trend(expected=expected, ceilings=means + np.sqrt(expected * kept.batch_sizes[:, None]))


def _by_clipped_variance(
    parts: Sequence[Sums], moments: Sums, trend: Trend, kept: FilteredCounts, count: int
) -> GeneChoice:
    clipped, n = GeneSums(_by_batch(parts, kept)), kept.batch_sizes[:, None]
    means = GeneSums(moments.sums).totals / n
    deviations = clipped.squares - 2 * means * clipped.totals + n * means**2
    return _ranked(deviations / ((n - 1) * trend.expected), moments, kept, count, "seurat_v3")


def _by_residuals(
    parts: Sequence[Sums], moments: Sums, kept: FilteredCounts, count: int
) -> GeneChoice:
    mean, mean_square = _by_batch(parts, kept).swapaxes(0, 1) / kept.batch_sizes[:, None]
    return _ranked(mean_square - mean**2, moments, kept, count, "pearson_residuals")


def _ranked(
    scores: np.ndarray, moments: Sums, kept: FilteredCounts, count: int, method: str
) -> GeneChoice:
    means, variances = GeneSums(moments.sums.sum(axis=0)).moments(kept.batch_sizes.sum())
    columns = variable_genes.by_rank(scores, count, method, kept.batches is not None, kept.excluded)
    return _table({**columns, "means": means, "variances": variances})
