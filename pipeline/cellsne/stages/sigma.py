"""The sigma stage: the width that gives each cell's Gaussian the perplexity."""

from collections.abc import Iterator

from cellsne.embedding.tsne.fit import find_bandwidths
from cellsne.embedding.tsne.sigma import Bandwidths
from cellsne.execution.budget import MemoryEstimate
from cellsne.settings import Settings
from cellsne.stages import neighbors
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.published import Work, in_words


def _compute(context: Context) -> Bandwidths:
    return find_bandwidths(context.runner, context[neighbors.STAGE], context.settings)


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    return MemoryEstimate(50 * size.cells, 12 * neighbors.block_edges(size, settings))


def _methods(run: Results) -> Iterator[str]:
    graph, bandwidths = run[neighbors.STAGE], run[STAGE]
    recall = "" if graph.recall in (None, 1) else f", recall {graph.recall:.3f} on a sample"
    perplexity = in_words(f"{value:.4g}" for value in bandwidths.perplexities)
    if len(bandwidths.weights) > 1:
        perplexity += f", weighted {in_words(f'{weight:.2g}' for weight in bandwidths.weights)}"
    yield (
        f"Affinities were computed over each cell's {graph.k:,} nearest neighbours "
        f"({run.settings.metric} distance, {graph.method} search{recall}) "
        f"at perplexity {perplexity}."
    )


def _work(size: Size, settings: Settings) -> Work:
    return Work(1e-8 * size.cells * neighbors.degree(size, settings), 0.1, 0.14, 16 * size.cells)


STAGE: Stage[Bandwidths] = Stage(
    name="sigma",
    version=1,
    result=Bandwidths,
    compute=_compute,
    reads=(neighbors.STAGE,),
    settings=("perplexity_weights",),
    memory=_memory,
    methods=_methods,
    chosen=lambda run: {"perplexity": tuple(run[STAGE].perplexities)},
    work=_work,
)
