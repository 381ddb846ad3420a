"""The normalize stage: variable genes, and their transformed values in the kept cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.records import Block, Record, join
from cellsne.core.tables import scatter
from cellsne.errors import InputError, warn
from cellsne.execution.budget import MemoryEstimate
from cellsne.preprocess.coded import MOST_GENES, Values, coded
from cellsne.preprocess.expression import Transform, to_sparse_rows
from cellsne.preprocess.gene_passes import SMALLEST_BATCH, GeneChoice
from cellsne.settings import Settings
from cellsne.settings.inputs import as_tuple
from cellsne.stages import filter, singlets
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.parts.filtered_counts import Batches, FilteredCounts
from cellsne.stages.parts.gene_choice import choose_genes, excluded_genes, gene_files
from cellsne.stages.published import Entries, Wanted, Work

# A smaller matrix is stored as plain CSR, which any Zarr reader can use.
_CODED_FROM = 50_000


class Depths(Record):
    depths: np.ndarray


class MedianDepth(Record):
    depth: np.ndarray


@dataclass(frozen=True)
class Normalized:
    """A stored representation has no genes: of all this, only `batches` applies to it."""

    transform: Transform
    genes: int = 0
    # Scanpy's name of the method, "list", or "all".
    method: str = "all"
    gene_table: GeneChoice | None = None
    # For each block of the input, its kept cells by the chosen genes.
    matrix: Sequence[Values] | None = None
    batches: Batches | None = None
    excluded: int = 0

    def gene_mask(self, filtered: filter.Filtered) -> np.ndarray:
        """Which of all the input's genes are chosen."""
        assert self.gene_table is not None
        return _among_all(filtered, self.gene_table)


def _compute(context: Context) -> Normalized:
    source, filtered = context.source, context.kept
    runner, settings = context.runner, context.settings
    batches = None
    if settings.batch_key is not None:
        batches = runner.once(
            "batches", _number_batches, context.columns, filtered, as_tuple(settings.batch_key)
        )
    if filtered.parts is None:
        return Normalized(Transform("none"), batches=batches)

    depth = settings.target_sum
    if depth == "median" and filtered.transform == "log1p":
        parts = runner.map(
            "depths", _depths, len(filtered.shares), FilteredCounts(source, filtered)
        )
        depth = runner.once("median", _median, parts).depth.item()
    transform = Transform(
        filtered.transform,
        1.0 if depth == "median" else depth,
        settings.cofactor,
        source.log_base() if filtered.transform == "logged" else None,
    )

    excluded = excluded_genes(source.var(), filtered, settings) if settings.exclude_genes else None
    kept = FilteredCounts(source, filtered, _usable(batches, settings.batch_key), excluded)
    table = choose_genes(runner, kept, transform, settings)
    if settings.gene_list is not None:
        method = "list"
    else:
        method = settings.gene_method if filtered.genes > settings.n_genes else "all"
    return Normalized(
        transform=transform,
        genes=int(table.highly_variable.sum()),
        method=method,
        gene_table=table,
        matrix=runner.map("matrix", _transform, source.n_blocks, kept, transform, table),
        batches=batches,
        excluded=0 if excluded is None else int(excluded.sum()),
    )


def _number_batches(columns: Columns, filtered: filter.Filtered, keys: tuple[str, ...]) -> Batches:
    keep = filtered.cell_mask()
    table = columns.read("batch_key", keys)[keep]
    factors = np.array([_number_levels(table[key]) for key in keys])
    labels = factors[0]
    for factor in factors[1:]:
        pairs = labels.astype(np.int64) * (factor.max() + 1) + factor
        labels = np.unique(pairs, return_inverse=True)[1].astype(np.int32)
    sizes = np.bincount(labels)
    if len(sizes) > len(labels) / SMALLEST_BATCH:
        raise InputError(
            f"--batch-key: {quoted(keys)} has {len(sizes):,} values for {len(labels):,} cells, so "
            "it is not a column of batches.",
            "Name a column such as the sample, the donor or the protocol.",
        )
    usable = sizes >= SMALLEST_BATCH
    all_codes = np.full(len(keep), -1, np.int32)
    all_codes[keep] = np.where(usable, np.cumsum(usable) - 1, -1)[labels]
    batches = Batches(labels=labels, all_sizes=sizes, codes=all_codes, sizes=sizes[usable])
    return batches.updated(factors=factors) if len(keys) > 1 else batches


def _number_levels(column: pd.Series) -> np.ndarray:
    if (unlabeled := column.isna()).any():
        raise InputError(
            f'--batch-key: {unlabeled.sum():,} kept cells have no "{column.name}", the first being '
            f"{column.index[unlabeled][0]}.",
            "Give them a batch, or remove them from the input.",
        )
    codes, names = column.factorize()
    return np.argsort(np.argsort(np.asarray(names), kind="stable"))[codes].astype(np.int32)


def quoted(keys: str | tuple[str, ...] | None) -> str:
    return " and ".join(f'"{key}"' for key in as_tuple(keys))


def batch_labels(batches: Batches, settings: Settings) -> dict[str, np.ndarray]:
    """For each key, the number of each kept cell's batch."""
    keys = as_tuple(settings.batch_key)
    return dict(zip(keys, batches.factors if len(keys) > 1 else [batches.labels], strict=True))


def _usable(batches: Batches | None, key: str | tuple[str, ...] | None) -> Batches | None:
    if batches is not None and (small := len(batches.all_sizes) - len(batches.sizes)):
        warn(
            f"{small} of the batches in {quoted(key)} have under {SMALLEST_BATCH} cells, and take "
            "no part in the choice of genes."
        )
    return batches


def _depths(task: int, kept: FilteredCounts) -> Depths:
    depths = [kept.depths(counts)[batches >= 0] for counts, batches in kept.share(task)]
    return Depths(depths=np.concatenate(depths))


def _median(parts: Sequence[Depths]) -> MedianDepth:
    depths = join(parts).depths
    return MedianDepth(depth=np.array(np.median(depths[depths > 0])))


def _among_all(filtered: filter.Filtered, table: GeneChoice) -> np.ndarray:
    mask = filtered.gene_mask().copy()
    mask[mask.copy()] = table.highly_variable
    return mask


def _transform(index: int, kept: FilteredCounts, transform: Transform, table: GeneChoice) -> Values:
    genes = _among_all(kept.filtered, table)
    is_large = kept.filtered.input_cells >= _CODED_FROM
    if (
        is_large
        and kept.source.values == "counts"
        and transform.kind == "log1p"
        and genes.sum() <= MOST_GENES
    ):
        return coded(transform, *kept.block(index), genes, kept.filtered.gene_mask())
    return Values.of(
        to_sparse_rows(kept.transformed(index, transform, genes), int(genes.sum())).block
    )


def _same_values(step: str, ours: Block, theirs: Block) -> bool:
    return step == "matrix" and all(
        map(np.array_equal, Values.of(ours).to_csr(), Values.of(theirs).to_csr())
    )


def _summary(normalized: Normalized) -> Iterator[str]:
    transform = normalized.transform
    if transform.kind == "log1p":
        yield f"took the values as raw counts: depth {transform.target_sum:,.10g}, then log1p"
    elif transform.kind == "arcsinh":
        yield f"applied arcsinh(x / {transform.cofactor:g})"
    elif normalized.matrix is not None:
        yield "took the values as normalised already"
    if normalized.excluded:
        yield f"kept {normalized.excluded:,} genes out of the PCA (--exclude-genes)"
    if normalized.method == "list":
        yield f"used {normalized.genes:,} genes of the list"
    elif normalized.method != "all":
        yield f"used {normalized.genes:,} variable genes ({normalized.method})"


def _ignores(settings: Settings) -> Iterator[str]:
    if settings.use_rep or settings.transform not in ("auto", "log1p"):
        yield "target_sum"
    if settings.use_rep or settings.transform != "arcsinh":
        yield "cofactor"
    if settings.use_rep or settings.gene_list is not None:
        yield from ("n_genes", "gene_method")


def _var(run: Results) -> dict[str, np.ndarray]:
    if (choice := run[STAGE].gene_table) is None:
        return {}
    places = np.flatnonzero(run.kept.gene_mask())
    columns = choice.to_columns().items()
    return {name: scatter(values, places, run.kept.input_genes) for name, values in columns}


def _entries(run: Results, wanted: Wanted) -> Entries:
    normalized, uns = run[STAGE], dict[str, Any]()
    if normalized.transform.kind in ("log1p", "logged"):
        # Scanpy takes a missing base for e, and a stored None is unreadable before anndata 0.11.
        base = normalized.transform.log_base
        uns["log1p"] = {} if base is None else {"base": base}
    if normalized.matrix is not None:
        uns["hvg"] = {"flavor": normalized.method}
    return Entries(uns=uns)


def of_transform(transform: Transform) -> str:
    """The sentence that says what was done to the values."""
    if transform.kind == "log1p":
        depth = f"{transform.target_sum:,.10g}"
        return f"Counts were scaled to {depth} a cell and transformed by log(1 + x)."
    if transform.kind == "arcsinh":
        return f"Values were transformed by arcsinh(x / {transform.cofactor:g})."
    return "Values were used without further transformation."


def _methods(run: Results) -> Iterator[str]:
    normalized = run[STAGE]
    if normalized.matrix is not None:
        yield of_transform(normalized.transform)
    if normalized.excluded:
        yield f"{normalized.excluded:,} genes were excluded from the choice of genes."


def _work(size: Size, settings: Settings) -> Work:
    if settings.use_rep:
        return Work(0, 0, 0)
    return Work(5.5e-9 * size.entries, 0.2, 0.13, 2 * size.chosen_entries(settings))


STAGE: Stage[Normalized] = Stage(
    name="normalize",
    version=1,
    result=Normalized,
    compute=_compute,
    sources=gene_files,
    summary=_summary,
    reads=(filter.STAGE, singlets.STAGE),
    settings=(
        "target_sum",
        "cofactor",
        "n_genes",
        "gene_method",
        "gene_list",
        "exclude_genes",
        "batch_key",
    ),
    ignores=_ignores,
    same_block=_same_values,
    columns=lambda settings: as_tuple(settings.batch_key),
    reads_input=True,
    memory=lambda size, settings: MemoryEstimate(60 * size.input_cells, 20 * size.block_nonzeros),
    var=_var,
    entries=_entries,
    methods=_methods,
    work=_work,
)
