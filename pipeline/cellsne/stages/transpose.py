"""The transpose stage: every gene's values in the kept cells, stored gene by gene.

It is a stage apart from `markers` so that other clusters can be tested without reading the input.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellsne.celltypes.by_gene import GeneChunk, transpose
from cellsne.cluster.budget import MemoryEstimate
from cellsne.kernels.by_gene import MOST_CELLS
from cellsne.preprocess.expression import Transform
from cellsne.preprocess.sums import add_up
from cellsne.readers.source import cells_per_block
from cellsne.records import Record
from cellsne.settings import Settings
from cellsne.stages import clusters, filter, normalize
from cellsne.stages.contract import Context, Size, Stage
from cellsne.stages.filtered_counts import FilteredCounts


class GeneLengths(Record):
    nonzeros: np.ndarray  # of each gene of the input


@dataclass(frozen=True)
class Transposed:
    chunks: Sequence[GeneChunk]
    lengths: GeneLengths


def _blocks_a_chunk(input_cells: int) -> int:
    """Each task of `markers` reads from every chunk, so a large run has larger ones."""
    size = cells_per_block(input_cells)
    return min(max(input_cells // (32 * size), 1), MOST_CELLS // size)


def _compute(context: Context) -> Transposed:
    filtered, transform = context[filter.STAGE], context[normalize.STAGE].transform
    kept, step = FilteredCounts(context["ingest"], filtered), _blocks_a_chunk(filtered.input_cells)
    count = -(-filtered.input_blocks // step)
    chunks = context.runner.map("chunks", _transpose, count, kept, step, transform)
    return Transposed(chunks, context.runner.once("lengths", _lengths, chunks))


def _transpose(task: int, kept: FilteredCounts, step: int, transform: Transform) -> GeneChunk:
    own = range(kept.filtered.input_blocks)[task * step : (task + 1) * step]
    return transpose([kept.block(index) for index in own], transform, kept.filtered.gene_mask())


def _lengths(chunks: Sequence[GeneChunk]) -> GeneLengths:
    return GeneLengths(nonzeros=np.diff(add_up(chunk.starts[:, 0] for chunk in chunks)))


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    return MemoryEstimate(0, 14 * size.block_nonzeros * _blocks_a_chunk(size.input_cells))


STAGE = Stage(
    name="transpose",
    version=1,
    result=Transposed,
    compute=_compute,
    reads=(normalize.STAGE,),
    reads_input=True,
    applies=lambda settings: clusters.STAGE.applies(settings) and not settings.use_rep,
    memory=_memory,
)
