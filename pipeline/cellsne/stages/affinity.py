"""The affinity stage: the symmetric P, in row blocks."""

from cellsne.embedding.tsne.affinity import Affinities
from cellsne.embedding.tsne.fit import find_affinities
from cellsne.execution.budget import MemoryEstimate
from cellsne.neighbors.choose import EXACT_UP_TO
from cellsne.settings import Settings
from cellsne.stages import neighbors, sigma
from cellsne.stages.contract import Context, Size, Stage


def _compute(context: Context) -> Affinities:
    """A large P is stored with its edges sampled. If the map needs the other form, it makes it."""
    graph = context[neighbors.STAGE]
    sampled = _is_sampled(graph.cells, context.settings)
    return find_affinities(context.runner, graph, context[sigma.STAGE], sampled)


def _is_sampled(cells: int, settings: Settings) -> bool:
    return cells > EXACT_UP_TO and neighbors.is_out_of_core(settings, cells)


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    an_edge = 40 if _is_sampled(size.cells, settings) else 70
    return MemoryEstimate(20 * size.cells, an_edge * neighbors.block_edges(size, settings))


STAGE = Stage(
    name="affinity",
    version=1,
    result=Affinities,
    compute=_compute,
    reads=(sigma.STAGE,),
    memory=_memory,
)
