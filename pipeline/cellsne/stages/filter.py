"""The filter stage: quality measures of cells and genes, and which of them are kept."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cellsne.core.records import OPTIONAL, Record, join
from cellsne.core.stored_names import stored_as
from cellsne.errors import InputError, warn
from cellsne.execution.budget import MemoryEstimate
from cellsne.preprocess.cell_qc import DEVIATIONS, LIMITS, as_columns, drop_reasons, measure_cells
from cellsne.preprocess.expression import Transform
from cellsne.preprocess.sums import GeneSums, add_up, reciprocal, shares_of
from cellsne.readers.plausibility import cell_digests, misreading_signs
from cellsne.readers.source import Source
from cellsne.settings import Settings
from cellsne.settings.declare import flag
from cellsne.stages import ingest, qc, subset
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.parts.cell_limits import (
    cell_limits,
    has_sheet_limits,
    limits_by_sample,
    limits_of_cells,
    ranges_of,
)
from cellsne.stages.published import Work, in_words
from cellsne.stages.qc import USUAL_MIN_GENES

QUALITY_COLUMNS = (
    "n_genes",
    "n_genes_by_counts",
    "total_counts",
    "total_counts_mt",
    "pct_counts_mt",
)


class CellScreen(Record):
    """What the first pass found in one share of the input's blocks."""

    measures: np.ndarray  # (cells, 3): genes, counts and mitochondrial counts
    keep: np.ndarray
    # How many cells are kept, and then lost to each limit.
    tally: np.ndarray = stored_as("fates")
    kept_sums: np.ndarray  # a table of `GeneSums`, weighted by 1 / depth for counts
    genes: np.ndarray  # (3, genes): kept cells, all cells, and counts
    digests: np.ndarray = OPTIONAL  # of the cells that have many genes; release 0.2 kept none


class GeneScreen(Record):
    """What the filter found for each gene of the input."""

    keep: np.ndarray
    mt: np.ndarray
    n_cells: np.ndarray  # that are kept
    n_cells_by_counts: np.ndarray
    total_counts: np.ndarray
    tally: np.ndarray = stored_as("fates")  # that of `CellScreen`, over all shares


@dataclass(frozen=True)
class Filtered:
    """Which cells and genes are kept. A stored representation has no `parts`, and loses nothing."""

    cells: int
    genes: int
    input_cells: int
    input_genes: int
    input_blocks: int
    # The kind of `Transform` that the values call for.
    transform: str
    # The limits in force, at their loosest, and the cells that fail each one first.
    limits: dict[str, float]
    dropped: dict[str, int]
    min_cells: int
    parts: Sequence[CellScreen] | None = None
    gene_table: GeneScreen | None = None
    # The cells that the limits were applied to, if not all.
    selection: subset.Selection | None = None
    outside_subset: int = 0
    doublets: int = 0
    misreading_signs: tuple[str, ...] = stored_as("doubts", default=())
    # What messages call a feature.
    feature: str = "gene"
    # Where the samples have limits of their own.
    by_sample: qc.SampleLimits | None = None

    @property
    def common_limits(self) -> dict[str, float]:
        """Those that are the same for every sample."""
        if self.by_sample is None:
            return self.limits
        own = dict(zip(LIMITS, self.by_sample.limits.T, strict=True))
        return {name: at for name, at in self.limits.items() if (own[name] == at).all()}

    def in_words(self, name: str) -> str:
        """The cells that fail a limit, as in "under 200 genes"."""
        low, high = ranges_of(self.by_sample)[name] if self.by_sample else [self.limits[name]] * 2
        words = LIMITS[name][1].format(f"{low:,.10g}" + f" to {high:,.10g}" * (high > low))
        return words if name in self.common_limits else f"{words}, by sample"

    def drop_reasons(self) -> np.ndarray:
        """For each cell of the input, the number of the first of `limits` that it fails, or 0."""
        limits = limits_of_cells(self.limits, self.by_sample, 0, self.input_cells)
        return drop_reasons(self.cell_measures(), limits)

    @property
    def shares(self) -> list[range]:
        return shares_of(self.input_blocks)

    def cell_mask(self) -> np.ndarray:
        """Which of all the input's cells are kept."""
        if self.parts is not None:
            return join(self.parts).keep
        return np.ones(self.cells, bool) if self.selection is None else self.selection.keep

    def block_mask(self, source: Source, index: int) -> np.ndarray:
        """Which cells of one block of the input are kept."""
        if self.parts is None:
            return _selected(self.selection, *source.span(index))
        part = next(part for part, share in enumerate(self.shares) if index in share)
        offset = source.span(self.shares[part].start)[0]
        start, stop = source.span(index)
        return self.parts[part].rows(start - offset, stop - offset).keep

    def gene_mask(self) -> np.ndarray:
        assert self.gene_table is not None
        return self.gene_table.keep

    def cell_measures(self) -> dict[str, np.ndarray]:
        """Scanpy's quality columns, for all the input's cells."""
        return {} if self.parts is None else as_columns(join(self.parts).measures)

    def quality_columns(self) -> dict[str, np.ndarray]:
        """The same for the kept cells. Only counts have them."""
        if self.transform != "log1p":
            return {}
        keep = self.cell_mask()
        columns = {name: values[keep] for name, values in self.cell_measures().items()}
        return {"n_genes": columns["n_genes_by_counts"], **columns}


def _selected(selection: subset.Selection | None, start: int, stop: int) -> np.ndarray:
    return np.ones(stop - start, bool) if selection is None else selection.rows(start, stop).keep


def _compute(context: Context) -> Filtered:
    return screen(context, context[subset.STAGE].cells if subset.STAGE in context else None)


def screen(context: Context, selection: subset.Selection | None) -> Filtered:
    source, settings = context.source, context.settings
    transform = _choose_transform(source, settings)
    limits, by_sample = cell_limits(settings, transform), None
    suggested = context[qc.STAGE].by_sample if qc.STAGE in context else None
    if suggested or (settings.sheet_limits and has_sheet_limits(source)):
        by_sample = context.runner.once(
            "limits", limits_by_sample, source, settings, transform, suggested
        )
        ranges = ranges_of(by_sample).items()
        limits = {name: low if name.startswith("min") else high for name, (low, high) in ranges}
    chosen = int(_selected(selection, 0, source.shape[0]).sum())
    given: dict[str, Any] = {
        "selection": selection,
        "outside_subset": source.shape[0] - chosen,
        "input_cells": source.shape[0],
        "input_genes": source.shape[1],
        "input_blocks": source.n_blocks,
        "transform": transform,
        "limits": limits,
        "by_sample": by_sample,
        "min_cells": settings.min_cells,
        "feature": "marker" if source.is_cytometry() else "gene",
    }
    if source.shape[0] < 2:
        raise InputError(
            f"The input has {'one cell' if source.shape[0] else 'no cells'}; a map needs more.",
            "No filter, such as --min-genes, has dropped any. If the input is a table with the "
            "cells in columns, add --cells-in columns.",
        )
    if source.values == "representation":
        if limits:
            raise InputError(
                f"{flag(next(iter(limits)))} filters on counts, which --use-rep does not read.",
                "Leave it out, and filter the cells before storing the representation.",
            )
        return Filtered(cells=chosen, genes=0, dropped={}, **given)
    mitochondrial = source.mitochondrial()
    if "max_mito" in limits and not mitochondrial.any():
        warn("No mitochondrial genes were found among the gene names, so --max-mito drops nothing.")

    shares = shares_of(source.n_blocks)
    parts = context.runner.map(
        "cells",
        _screen_cells,
        len(shares),
        source,
        shares,
        mitochondrial,
        transform,
        limits,
        by_sample,
        selection,
    )
    table = context.runner.once("genes", _screen_genes, parts, mitochondrial, settings.min_cells)
    cells, *lost = table.tally.tolist()
    filtered = Filtered(
        cells=cells,
        genes=int(table.keep.sum()),
        dropped=dict(zip(limits, lost, strict=True)),
        parts=parts,
        gene_table=table,
        misreading_signs=_misreading_signs(source, parts, table, transform),
        **given,
    )
    for sign in filtered.misreading_signs:
        warn(sign)
    _require_survivors(filtered)
    return filtered


def _misreading_signs(
    source: Source, parts: Sequence[CellScreen], table: GeneScreen, transform: str
) -> tuple[str, ...]:
    try:
        digests = join(parts).digests
    except KeyError:
        digests = np.zeros(0)
    totals = table.total_counts if transform == "log1p" else None
    return tuple(misreading_signs(source.var().index, totals, digests))


def _choose_transform(source: Source, settings: Settings) -> str:
    if source.values == "representation":
        return "none"
    if source.values == "scaled" and settings.transform in ("auto", "log1p"):
        raise source.not_counts()
    if source.values == "logged" and settings.transform in ("auto", "none"):
        if settings.transform == "auto":
            warn(" ".join(source.not_counts().args))
        return "logged"
    if source.values == "logged":
        warn(f"The values look logged already, yet --transform {settings.transform} is applied.")
    elif source.is_cytometry() and settings.transform == "auto":
        problem = "The input holds a cytometer's intensities, not counts."
        remedy = "Add --transform arcsinh, or --transform none if they are transformed already."
        if settings.min_genes is None:
            raise InputError(problem, remedy)
        warn(f"{problem} They are scaled and logged all the same. {remedy}")
    elif source.values == "fractional" and settings.transform == "auto":
        logging.getLogger("cellsne").info(
            "the values are not whole numbers and are taken as counts; for cytometry add "
            "--transform arcsinh, and for normalised values --transform none"
        )
    return "log1p" if settings.transform == "auto" else settings.transform


def _screen_cells(
    task: int,
    source: Source,
    shares: list[range],
    mitochondrial: np.ndarray,
    transform: str,
    limits: dict[str, float],
    by_sample: qc.SampleLimits | None,
    selection: subset.Selection | None,
) -> CellScreen:
    sums = GeneSums.zeros(2, source.shape[1])
    all_measures, all_reasons, digests = [], [], []
    for index in shares[task]:
        stored = source.block(index)
        digests.append(cell_digests(stored))
        block = Transform(transform, log_base=source.log_base()).unlogged(stored)
        measures = measure_cells(block, mitochondrial)
        own_limits = limits_of_cells(limits, by_sample, *source.span(index))
        reasons, depths = drop_reasons(as_columns(measures), own_limits), measures[:, 1]
        reasons[~_selected(selection, *source.span(index))] = len(limits) + 1
        # The weighted moments cost nothing here, and often spare `normalize` a pass.
        sums.add(block, reasons > 0, reciprocal(depths) if transform == "log1p" else None)
        all_measures.append(measures)
        all_reasons.append(reasons)
        # Or two blocks would be held while the next is read.
        del stored, block
    reasons = np.concatenate(all_reasons)
    both = GeneSums(sums.table.sum(axis=0))
    return CellScreen(
        measures=np.concatenate(all_measures),
        keep=reasons == 0,
        tally=np.bincount(reasons, minlength=len(limits) + 1)[: len(limits) + 1],
        kept_sums=sums.table[0],
        genes=np.array([sums.cells[0], both.cells, both.totals]),
        digests=np.concatenate(digests),
    )


def _screen_genes(
    parts: Sequence[CellScreen], mitochondrial: np.ndarray, min_cells: int
) -> GeneScreen:
    in_kept, in_all, totals = add_up(part.genes for part in parts)
    return GeneScreen(
        keep=in_kept >= min_cells,
        mt=mitochondrial,
        n_cells=in_kept.astype(np.int64),
        n_cells_by_counts=in_all.astype(np.int64),
        total_counts=totals,
        tally=add_up(part.tally for part in parts),
    )


def _require_survivors(filtered: Filtered) -> None:
    if filtered.cells < 2:
        name = max(filtered.dropped, key=filtered.dropped.__getitem__)
        measure = filtered.cell_measures()[LIMITS[name][0]]
        remedy = (
            f"Loosen {flag(name)}: the cells have from {measure.min():,.6g} to "
            f"{measure.max():,.6g}, and half have {np.median(measure):,.6g} or less."
        )
        if name == "min_genes" and filtered.input_genes < USUAL_MIN_GENES:
            remedy += " For cytometry, add --transform arcsinh instead."
        left = "Only one" if filtered.cells else "None"
        raise InputError(
            f"{left} of the {filtered.input_cells - filtered.outside_subset:,} cells is left by "
            f"the filters, which dropped {_losses(filtered)}.",
            remedy,
        )
    if filtered.genes == 0:
        raise InputError(
            f"No {filtered.feature} is seen in {filtered.min_cells} of the "
            f"{filtered.cells:,} kept cells.",
            "Lower --min-cells.",
        )


def _losses(filtered: Filtered) -> str:
    return ", ".join(
        f"{lost:,} with {filtered.in_words(name)} ({flag(name)})"
        for name, lost in filtered.dropped.items()
        if lost
    )


def _summary(filtered: Filtered) -> Iterator[str]:
    chosen = filtered.input_cells - filtered.outside_subset
    if filtered.outside_subset:
        yield f"chose {chosen:,} of {filtered.input_cells:,} cells (--subset)"
    line = f"kept {filtered.cells:,} of {chosen:,} cells"
    yield line + (f"; dropped {losses}" if (losses := _losses(filtered)) else "")
    if filtered.by_sample is not None:
        limits = "; ".join(map(filtered.in_words, filtered.limits))
        yield f"the samples' limits drop cells with {limits}"
    if filtered.parts is not None:
        line = f"kept {filtered.genes:,} of {filtered.input_genes:,} {filtered.feature}s"
        if lost := filtered.input_genes - filtered.genes:
            line += f"; dropped {lost:,} seen in under {filtered.min_cells} cells (--min-cells)"
        yield line


def _size(filtered: Filtered, size: Size | None) -> Size:
    nonzeros = size.nonzeros if size else 0
    return Size(filtered.cells, filtered.input_cells, filtered.input_genes, nonzeros)


def _var(run: Results) -> dict[str, np.ndarray]:
    kept = run.kept
    if (table := kept.gene_table) is None or kept.transform != "log1p":
        return {}
    return {
        "mt": table.mt,
        "n_cells_by_counts": table.n_cells_by_counts,
        "mean_counts": table.total_counts / kept.input_cells,
        "pct_dropout_by_counts": 100 * (1 - table.n_cells_by_counts / kept.input_cells),
        "total_counts": table.total_counts,
        "n_cells": table.n_cells,
    }


def _methods(run: Results) -> Iterator[str]:
    kept = run.kept
    if kept.parts is None:
        return
    limits = list(map(kept.in_words, kept.limits))
    if qc.STAGE in run:
        yield (
            f"Unless they were given, each sample's limits were set {DEVIATIONS} scaled median "
            "absolute deviations from its median, on a log scale for genes and counts."
        )
    rare = f"seen in under {kept.min_cells} cells"
    removed = f"{kept.feature.title()}s {rare} were removed"
    if limits:
        removed = (
            f"Cells with {in_words(limits, 'or')} were removed, and then {kept.feature}s {rare}"
        )
    yield (
        f"{removed}, leaving {kept.cells:,} of {kept.input_cells:,} cells and "
        f"{kept.genes:,} of {kept.input_genes:,} {kept.feature}s."
    )


def _work(size: Size, settings: Settings) -> Work:
    if settings.use_rep:
        return Work(0, 0, 0)
    return Work(9e-9 * size.entries, 0.1, 0.08, 85 * size.input_cells)


STAGE: Stage[Filtered] = Stage(
    name="filter",
    version=1,
    result=Filtered,
    compute=_compute,
    summary=_summary,
    reads=(ingest.STAGE, subset.STAGE, qc.STAGE),
    settings=(*LIMITS, "min_cells", "transform", "sheet_limits"),
    ignores_for=lambda settings, source: () if has_sheet_limits(source) else ("sheet_limits",),
    ignores=lambda settings: ("min_cells", "transform") if settings.use_rep else (),
    reads_input=True,
    memory=lambda size, settings: MemoryEstimate(60 * size.input_cells, 12 * size.block_nonzeros),
    size=_size,
    role="kept",
    obs=lambda run: run.kept.quality_columns(),
    obs_names=lambda settings: QUALITY_COLUMNS,
    var=_var,
    methods=_methods,
    chosen=lambda run: {
        **dict.fromkeys(run.kept.limits, "by sample"),
        **run.kept.common_limits,
        "transform": run.kept.transform.replace("logged", "none"),
    },
    work=_work,
)
