"""The affinity stage: the symmetric P, in row blocks."""

from cellsne.embedding.tsne.affinity import Affinities
from cellsne.embedding.tsne.fit import find_affinities
from cellsne.embedding.tsne.plan import SAMPLED_FROM
from cellsne.execution.budget import MemoryEstimate
from cellsne.neighbors.choose import EXACT_UP_TO
from cellsne.readers.source import Source
from cellsne.settings import Settings
from cellsne.stages import neighbors, sigma
from cellsne.stages.contract import Context, Size, Stage
from cellsne.stages.published import Work

# For each edge of the neighbour graph.
BYTES_OF_P = 4.7


def _compute(context: Context) -> Affinities:
    """P is stored in the form that the map usually reads. A map that needs the other makes it."""
    graph = context[neighbors.STAGE]
    sampled = _is_sampled(graph.cells, context.settings)
    return find_affinities(context.runner, graph, context[sigma.STAGE], sampled)


def _is_sampled(cells: int, settings: Settings) -> bool:
    """Version 1 of the search goes with the classic schedule, which reads the whole P."""
    return cells >= SAMPLED_FROM and settings.search > 1 and settings.method != "exact"


def _ignores_for(settings: Settings, source: Source) -> tuple[str, ...]:
    """The key of a large blocked search holds its version already."""
    cells = source.shape[0]
    is_known = cells > EXACT_UP_TO and neighbors.is_blocked(settings, cells)
    return ("search_version",) if cells < SAMPLED_FROM or is_known else ()


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    an_edge = 40 if _is_sampled(size.cells, settings) else 70
    return MemoryEstimate(20 * size.cells, an_edge * neighbors.block_edges(size, settings))


def _work(size: Size, settings: Settings) -> Work | None:
    edges = size.cells * neighbors.degree(size, settings)
    work = Work(4.7e-8 * edges, 0.1, 0.08, BYTES_OF_P * edges, 2 * edges)
    return work if neighbors.is_measured(size, settings) else None


STAGE = Stage(
    name="affinity",
    version=1,
    result=Affinities,
    compute=_compute,
    reads=(sigma.STAGE,),
    settings=("search_version",),
    ignores_for=_ignores_for,
    memory=_memory,
    work=_work,
)
