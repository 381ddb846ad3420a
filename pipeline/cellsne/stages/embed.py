"""The embed stage: the map, from the optimiser."""

from collections.abc import Iterator

from cellsne.stages import affinity, given_start, neighbors, sigma
from cellsne.stages.contract import Context, Stage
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


STAGE = Stage(
    name="embed",
    version=2,
    result=Embedding,
    compute=_compute,
    sources=given_start.sources,
    summary=_summary,
)
