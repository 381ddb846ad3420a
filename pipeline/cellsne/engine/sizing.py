"""How large an input is, learned as early as its format allows, and the memory that it needs."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cellsne.core.groups import COARSE_LABEL, LABEL
from cellsne.core.sparse import Csr
from cellsne.embedding.tsne.plan import perplexities
from cellsne.engine import graph
from cellsne.errors import InputError
from cellsne.execution.budget import BASE, MIB, MemoryEstimate, budget
from cellsne.readers import opening
from cellsne.readers.dataset import Context, Dataset
from cellsne.readers.matrices.containers import StoredMatrix
from cellsne.readers.samples.combine import Sample
from cellsne.readers.samples.selection import Selection
from cellsne.settings import Settings
from cellsne.settings.execution import format_size
from cellsne.stages import markers, metadata
from cellsne.stages.columns import added_by, no_such_column
from cellsne.stages.contract import Inputs, Results, Size, for_readers
from cellsne.stages.filter import cell_limits

WRITING = "outputs"
_PLACES, _CELLS_A_PLACE = 16, 128
# The clusters that are planned for, before they are known.
_MOST_GROUPS = 40
# Once the work has begun, a figure a little above that of the first look must not end it.
_LATE_TOLERANCE = 1.1
# Of `.raw` and the graph together. At eight bytes each, a laptop opens that many.
MOST_NONZEROS = 250_000_000
_EDGES_A_CELL = 40
_MOST_PEEKED_TEXT = 16 * MIB
_GLANCED_SAMPLES = 8
_USUAL_COLUMN_BYTES = 100
_SMALLEST = Size(cells=2, input_cells=2, genes=1, nonzeros=1)


def peek(inputs: Inputs, settings: Settings, *, at_any_cost: bool = False) -> Size | None:
    """Check the input as far as that is quick, and size it from its header or a sample of cells.

    None for a table or an archive, which would have to be read whole.
    """
    source = for_readers(inputs)
    if opening.preflight(source, settings) is None and not at_any_cost:
        return None
    # Large tables are joined only once they are known to fit, and then only once.
    is_joined = metadata.text_bytes(settings) <= _MOST_PEEKED_TEXT
    with opening.scratch_context(settings if is_joined else settings.updated(obs=None)) as context:
        return _size_of(opening.open_samples(source, context), context, settings, is_joined)


def glance(inputs: Inputs, settings: Settings, workers: int) -> Size | None:
    """The size of a large study, estimated from a few of its samples, if that fits the budget.

    Opening every sample on one thread takes as long as ingest. A refusal is left to `peek`.
    """
    if not isinstance(inputs[0], str):
        return None
    with suppress(InputError), opening.scratch_context(settings.updated(obs=None)) as context:
        found = opening.find_samples(for_readers(inputs), context)
        some = found[:: max(len(found) // _GLANCED_SAMPLES, 1)]
        if len(some) < len(found) and all(each.format.opens_quickly for each in found):
            datasets = [opening.open_sample(each, context) for each in some]
            size = _size_of(opening.as_samples(some, datasets, context), context, settings, False)
            kept, cells = (n * len(found) // len(some) for n in (size.cells, size.input_cells))
            check_fit(size := replace(size, cells=kept, input_cells=cells), settings, workers)
            return size
    return None


def _size_of(samples: list[Sample], context: Context, settings: Settings, is_joined: bool) -> Size:
    datasets = [sample.dataset for sample in samples]
    cells = sum(len(dataset.obs) for dataset in datasets)
    if cells > 1:
        perplexities(settings, cells, quiet=True)
    if any(dataset.entries is not None for dataset in datasets):
        genes = max(Selection.of(dataset, context).width for dataset in datasets)
        mean = sum(map(_entries, datasets)) / cells
        size = Size(cells, cells, genes, mean, is_filtered=False, is_in_place=False)
        return bounded(size, settings)
    combined = opening.assemble(samples, context)
    if is_joined:
        _require_columns(combined.obs, settings)
    nonzeros = _sampled_nonzeros(combined.rows, cells)
    [only, *others] = (dataset.matrix for dataset in datasets)
    is_in_place = not others and isinstance(only, StoredMatrix) and only.is_quick()
    least = _least_genes(settings, combined.values in ("counts", "fractional"))
    kept = int(cells * np.mean(nonzeros >= least))
    return Size(
        kept,
        cells,
        combined.shape[1],
        float(nonzeros.mean()),
        is_filtered=False,
        is_in_place=is_in_place,
    )


def _sampled_nonzeros(rows: Callable[[int, int], Csr], cells: int) -> np.ndarray:
    starts = np.linspace(
        0, max(cells - _CELLS_A_PLACE, 0), min(_PLACES, cells // _CELLS_A_PLACE + 1)
    )
    parts = (rows(start, min(start + _CELLS_A_PLACE, cells)) for start in map(int, starts))
    return np.concatenate([np.diff(part.indptr) for part in parts])


def _entries(dataset: Dataset) -> float:
    if dataset.entries is not None:
        return dataset.entries
    return len(dataset.obs) * _sampled_nonzeros(dataset.matrix.rows, len(dataset.obs)).mean()


def _least_genes(settings: Settings, are_counts: bool) -> int:
    """Most barcodes of a raw matrix are empty droplets, which never reach the map."""
    is_log1p = are_counts and settings.transform in ("auto", "log1p") and not settings.use_rep
    return int(cell_limits(settings, "log1p" if is_log1p else "none").get("min_genes", 0))


def bounded(size: Size, settings: Settings) -> Size:
    """The size, with no more cells than its non-zeros could carry through the filter."""
    most = size.input_cells * size.nonzeros / max(_least_genes(settings, True), 1)
    return replace(size, cells=max(min(size.cells, int(most)), 1))


def _require_columns(obs: pd.DataFrame, settings: Settings) -> None:
    stages = graph.requested(settings)
    for place, stage in enumerate(stages):
        known = [*map(str, obs.columns), *added_by(stages[:place], settings)]
        for column in stage.columns(settings):
            # Names and inherited columns are in the run folder, which is not looked at here.
            if column not in (*known, LABEL, COARSE_LABEL) and not settings.inherited:
                named_by = (n for n in stage.settings if column in str(getattr(settings, n)))
                raise no_such_column(next(named_by), column, known)


def need_of_outputs(input_cells: int, genes: int, groups: int) -> MemoryEstimate:
    """Factors are bytes: for a cell's name and columns, and for a gene's statistics in a group."""
    return MemoryEstimate(250 * input_cells + 140 * groups * genes, task=200 * MIB)


class ColumnLoad(NamedTuple):
    """What the cells' columns add to a run's needs. It is known once the filters have run."""

    # The groups of --markers-by among the kept cells.
    groups: int = 0
    # Of all the columns, which a stage reads together.
    bytes: int = 0


_NO_LOAD = ColumnLoad()


def column_load(run: Results) -> ColumnLoad:
    obs, column = run.cell_metadata.obs(), run.settings.markers_by
    groups = obs[column][run.kept.cell_mask()].nunique() if column in obs else 0
    # More groups are refused by the stage itself, for a better reason.
    return ColumnLoad(
        groups if groups <= markers.MOST_GROUPS else 0, int(obs.memory_usage(index=False).sum())
    )


def needs_of_run(
    size: Size, settings: Settings, load: ColumnLoad = _NO_LOAD
) -> dict[str, MemoryEstimate]:
    """The memory needed by each stage of `cellsne run`, and by its outputs."""
    stages = graph.requested(settings)
    needs = {stage.name: stage.memory(size, settings) for stage in stages}
    if set(stages) >= set(graph.of_run(settings)):
        groups = min(math.isqrt(size.cells) // 4, _MOST_GROUPS) + load.groups
        outputs = need_of_outputs(size.input_cells, size.genes, groups * (markers.STAGE in stages))
        # The driver writes them alone, however many workers there are.
        needs[WRITING] = MemoryEstimate(outputs.shared + outputs.task)
    return needs


def least_memory(size: Size, settings: Settings, workers: int, load: ColumnLoad = _NO_LOAD) -> int:
    """The smallest budget that a run accepts, shared with the `workers` on its machine."""
    needs = needs_of_run(size, settings, load).values()
    # The columns are held twice as they are read. A few are part of every estimate.
    columns = 2 * max(load.bytes - _USUAL_COLUMN_BYTES * size.input_cells, 0)
    return workers * BASE + columns + max(need.total(workers or 1) for need in needs)


def could_fit_any(settings: Settings, workers: int) -> bool:
    return least_memory(_SMALLEST, settings, workers) <= budget(settings)


def check_fit(
    size: Size,
    settings: Settings,
    workers: int,
    *,
    is_late: bool = False,
    load: ColumnLoad = _NO_LOAD,
) -> None:
    if settings.subset and not size.is_filtered:
        # It may choose very few.
        size = replace(size, cells=_SMALLEST.cells)
    least = least_memory(size, settings, workers, load)
    if settings.memory is not None and least > budget(settings) * _LATE_TOLERANCE**is_late:
        raise InputError(
            f"This run needs about {format_size(least)}, and --memory is {settings.memory}.",
            f"Give --memory {math.ceil(least / MIB)}MiB or more"
            + (", or fewer --workers." if workers else ".")
            + f" The markers of {load.groups:,} groups take much of it."
            * (load.groups > _MOST_GROUPS)
            + " What was read is kept." * is_late,
        )


def holds_all(cells: int, nonzeros: float) -> bool:
    return bool(nonzeros + _EDGES_A_CELL * cells <= MOST_NONZEROS)
