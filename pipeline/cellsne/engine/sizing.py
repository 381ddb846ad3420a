"""How large an input is, learned as early as its format allows, and the memory that it needs."""

import math

import numpy as np

from cellsne.cluster.budget import BASE, MIB, MemoryEstimate, budget
from cellsne.engine import graph
from cellsne.errors import InputError
from cellsne.readers import opening
from cellsne.readers.containers import StoredMatrix
from cellsne.settings import Settings
from cellsne.settings.declare import flag
from cellsne.settings.execution import format_size
from cellsne.stages.contract import Inputs, Size, for_readers
from cellsne.tsne.plan import perplexities

_PLACES, _CELLS_A_PLACE = 16, 128


def peek(inputs: Inputs, settings: Settings) -> Size | None:
    """Check the input as far as that is quick, and sample its cells if they are read in place."""
    source = for_readers(inputs)
    shape = opening.preflight(source, settings)
    if shape is None:
        return None
    cells, genes = shape
    if cells > 1:
        perplexities(settings, cells, quiet=True)
    with opening.scratch_context(settings) as context:
        samples = opening.open_samples(source, context)
        matrices = [sample.dataset.matrix for sample in samples]
        if not all(isinstance(matrix, StoredMatrix) and matrix.is_quick() for matrix in matrices):
            return None
        combined = opening.assemble(samples, context)
        for stage in graph.requested(settings):
            for column in stage.columns(settings):
                if column not in combined.obs:
                    named_by = (n for n in stage.settings if column in str(getattr(settings, n)))
                    raise InputError(
                        f'{flag(next(named_by))}: the cells have no column "{column}".',
                        "`cellsne inspect` lists their columns, and --obs joins others.",
                    )
        starts = np.unique(np.linspace(0, max(cells - _CELLS_A_PLACE, 0), _PLACES).astype(int))
        parts = [combined.rows(start, min(start + _CELLS_A_PLACE, cells)) for start in starts]
    nonzeros = np.concatenate([np.diff(rows.indptr) for rows in parts])
    # Most barcodes of a raw matrix are empty droplets, which never reach the map.
    by_default = 200 if combined.values in ("counts", "fractional") else 0
    kept = np.mean(nonzeros >= (by_default if settings.min_genes is None else settings.min_genes))
    return Size(int(cells * kept), cells, genes, float(nonzeros.mean()))


def needs_of_run(size: Size, settings: Settings) -> list[MemoryEstimate]:
    """Of the stages that `cellsne run` will go through."""
    return [stage.memory(size, settings) for stage in graph.requested(settings)]


def check_fit(size: Size, settings: Settings, workers: int) -> None:
    """`workers` are those on the driver's machine, which share its budget."""
    least = workers * BASE + max(need.total(workers or 1) for need in needs_of_run(size, settings))
    if settings.memory is not None and least > budget(settings):
        raise InputError(
            f"This run needs about {format_size(least)}, and --memory is {settings.memory}.",
            f"Give --memory {math.ceil(least / MIB)}MiB or more"
            + (", or fewer --workers." if workers else "."),
        )
