"""The sigma stage: the width that gives each cell's Gaussian the perplexity."""

from cellsne.embedding.tsne.fit import find_bandwidths
from cellsne.embedding.tsne.sigma import Bandwidths
from cellsne.execution.budget import MemoryEstimate
from cellsne.settings import Settings
from cellsne.stages import neighbors
from cellsne.stages.contract import Context, Size, Stage


def _compute(context: Context) -> Bandwidths:
    return find_bandwidths(context.runner, context[neighbors.STAGE], context.settings)


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    return MemoryEstimate(50 * size.cells, 12 * neighbors.block_edges(size, settings))


STAGE = Stage(
    name="sigma",
    version=1,
    result=Bandwidths,
    compute=_compute,
    reads=(neighbors.STAGE,),
    settings=("perplexity_weights",),
    memory=_memory,
)
