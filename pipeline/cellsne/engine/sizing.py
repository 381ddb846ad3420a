"""How large an input is, learned as early as its format allows, and the memory that it needs."""

import math
from dataclasses import dataclass

import numpy as np

from cellsne.cluster.budget import BASE, MIB, MemoryEstimate, budget
from cellsne.errors import InputError
from cellsne.neighbors.graph import rows_per_block
from cellsne.preprocess.components import WIDEST_COVARIANCE
from cellsne.readers import opening
from cellsne.readers.containers import StoredMatrix
from cellsne.readers.source import Source, cells_per_block
from cellsne.settings import Settings
from cellsne.settings.execution import format_size
from cellsne.stages import harmony
from cellsne.stages.contract import Inputs, for_readers
from cellsne.tsne.plan import DEFAULT_PERPLEXITY, NEIGHBORS_PER_PERPLEXITY, perplexities

_PLACES, _CELLS_A_PLACE = 16, 128


@dataclass(frozen=True)
class Size:
    """The cells that reach the map, the input's genes, and the mean non-zeros of an input cell."""

    cells: int
    input_cells: int
    genes: int
    nonzeros: float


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
        if settings.batch_key is not None and settings.batch_key not in combined.obs:
            raise InputError(
                f'--batch-key: the cells have no column "{settings.batch_key}".',
                "`cellsne inspect` lists their columns, and --obs joins others.",
            )
        starts = np.unique(np.linspace(0, max(cells - _CELLS_A_PLACE, 0), _PLACES).astype(int))
        parts = [combined.rows(start, min(start + _CELLS_A_PLACE, cells)) for start in starts]
    nonzeros = np.concatenate([np.diff(rows.indptr) for rows in parts])
    # Most barcodes of a raw matrix are empty droplets, which never reach the map.
    by_default = 200 if combined.values in ("counts", "fractional") else 0
    kept = np.mean(nonzeros >= (by_default if settings.min_genes is None else settings.min_genes))
    return Size(int(cells * kept), cells, genes, float(nonzeros.mean()))


def size_of(source: Source) -> Size:
    """With all the cells, since the filters have yet to run."""
    cells, genes = source.shape
    middle = source.block((source.n_blocks - 1) // 2)
    return Size(cells, cells, genes, float(np.diff(middle.indptr).mean()))


def needs(size: Size, settings: Settings) -> dict[str, MemoryEstimate]:
    """The factors are bytes, rounded up from the peaks that benchmarks/scale.py reports."""
    cells = size.cells
    block = int(min(cells_per_block(size.input_cells), size.input_cells) * size.nonzeros)
    chosen = 0 if settings.use_rep else min(settings.n_genes, size.genes, WIDEST_COVARIANCE)
    dims = settings.n_pcs or (size.genes if settings.use_rep else min(size.genes, 50))
    widest = np.max(settings.perplexity or DEFAULT_PERPLEXITY)
    k = cells if settings.method == "exact" else min(int(NEIGHBORS_PER_PERPLEXITY * widest), cells)
    edges = min(rows_per_block(cells), cells) * k
    swept = min(int(NEIGHBORS_PER_PERPLEXITY * max(settings.perplexities, default=0)), cells)
    return {
        "ingest": MemoryEstimate(300 * size.input_cells),
        "filter": MemoryEstimate(60 * size.input_cells, 12 * block),
        "normalize": MemoryEstimate(60 * size.input_cells, 20 * block),
        "pca": MemoryEstimate(24 * chosen**2, 12 * chosen**2 + 12 * block),
        "harmony": MemoryEstimate((1400 + 20 * dims) * cells if harmony.applies(settings) else 0),
        "neighbors": MemoryEstimate((100 + 8 * dims) * cells, 40 * edges),
        # These two inherit heap that the search has freed.
        "sigma": MemoryEstimate(100 * cells, 30 * edges),
        "affinity": MemoryEstimate(130 * cells, 70 * edges),
        "embed": MemoryEstimate((150 + 14 * k) * cells),
        "quality": MemoryEstimate((200 + 8 * dims) * cells),
        # Each task of a sweep makes a whole map.
        "sweep": MemoryEstimate(0, (150 + 30 * swept) * cells),
    }


def needs_of_run(size: Size, settings: Settings) -> list[MemoryEstimate]:
    """Of the stages that `cellsne run` will go through."""
    table = needs(size, settings)
    return list(table.values())[: list(table).index(settings.until or "quality") + 1]


def check_fit(size: Size, settings: Settings, workers: int) -> None:
    """`workers` are those on the driver's machine, which share its budget."""
    least = workers * BASE + max(need.total(workers or 1) for need in needs_of_run(size, settings))
    if settings.memory is not None and least > budget(settings):
        raise InputError(
            f"This run needs about {format_size(least)}, and --memory is {settings.memory}.",
            f"Give --memory {math.ceil(least / MIB)}MiB or more"
            + (", or fewer --workers." if workers else "."),
        )
