"""The affinity stage: the symmetric P, in row blocks."""

from cellsne.cluster.budget import MemoryEstimate
from cellsne.settings import Settings
from cellsne.stages import neighbors, sigma
from cellsne.stages.contract import Context, Size, Stage
from cellsne.tsne.affinity import Affinities, symmetrize


def _compute(context: Context) -> Affinities:
    return symmetrize(context.runner, context[neighbors.STAGE], context[sigma.STAGE])


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    """It inherits heap that the search has freed."""
    return MemoryEstimate(130 * size.cells, 70 * neighbors.block_edges(size, settings))


STAGE = Stage(
    name="affinity",
    version=1,
    result=Affinities,
    compute=_compute,
    reads=(sigma.STAGE,),
    memory=_memory,
)
