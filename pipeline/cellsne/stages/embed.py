"""The embed stage: the map, from the optimiser."""

from collections.abc import Iterator
from dataclasses import fields

from cellsne.cluster.budget import MemoryEstimate
from cellsne.settings import Settings
from cellsne.settings.mapping import MapSettings
from cellsne.stages import affinity, given_start, neighbors, sigma
from cellsne.stages.contract import Context, Size, Stage
from cellsne.tsne.embed import Embedding
from cellsne.tsne.fit import embed, find_start


def _compute(context: Context) -> Embedding:
    runner, settings, graph = context.runner, context.settings, context[neighbors.STAGE]
    if given_start.is_given(settings):
        start = given_start.load(context)
    else:
        start = find_start(runner, context.representation, graph.cells, settings)
    return embed(runner, graph, context[sigma.STAGE], context[affinity.STAGE], start, settings)


def _summary(result: Embedding) -> Iterator[str]:
    reason = f": {result.stop_reason}" if result.method.schedule.open_end else ""
    yield f"KL divergence {result.kl:.3f} after {result.steps:,} steps{reason}"
    if result.density_correlation is not None:
        yield f"local radii of the input and the map correlate at {result.density_correlation:.2f}"


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    return MemoryEstimate((150 + 14 * neighbors.degree(size, settings)) * size.cells)


_UPSTREAM_SETTINGS = {*neighbors.STAGE.settings, *sigma.STAGE.settings}

STAGE = Stage(
    name="embed",
    version=2,
    result=Embedding,
    compute=_compute,
    sources=given_start.sources,
    summary=_summary,
    reads=(affinity.STAGE,),
    settings=tuple(f.name for f in fields(MapSettings) if f.name not in _UPSTREAM_SETTINGS),
    ignores=lambda settings: ("preset",) if settings.preset == "classic" else (),
    memory=_memory,
)
