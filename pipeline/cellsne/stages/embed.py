"""The embed stage: the map, from the optimiser."""

from collections.abc import Iterator
from typing import Any

from cellsne.analysis.scanpy_entries import tsne_parameters
from cellsne.core.machine import usable_cores
from cellsne.embedding.tsne.embed import Embedding
from cellsne.embedding.tsne.fit import embed, find_start
from cellsne.embedding.tsne.plan import can_close_gaps, chosen, is_rescaled, samples_edges
from cellsne.execution.budget import MemoryEstimate, budget
from cellsne.neighbors.graph import rows_per_block
from cellsne.settings import Settings
from cellsne.stages import affinity, neighbors, sigma
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.parts import given_start, map_methods
from cellsne.stages.published import Entries, Layout, Wanted, Work

_BYTES_A_CELL = 150


def _compute(context: Context) -> Embedding:
    runner, settings, graph = context.runner, context.settings, context[neighbors.STAGE]
    if given_start.is_given(settings):
        start = given_start.load(context)
    else:
        start = find_start(runner, context.representation, graph.cells, settings)
    joint, max_bytes = context[affinity.STAGE], None
    # Without --memory, nothing is known of another machine's.
    if settings.memory is not None or not settings.scheduler:
        max_bytes = _max_bytes(graph.cells, rows_per_block(graph.cells) * graph.k, settings)
    return embed(runner, graph, context[sigma.STAGE], joint, start, settings, max_bytes=max_bytes)


def _summary(result: Embedding) -> Iterator[str]:
    reason = f": {result.stop_reason}" if result.method.schedule.open_end else ""
    yield f"KL divergence {result.kl:.3f} after {result.steps:,} steps{reason}"
    if result.density_correlation is not None:
        yield f"local radii of the input and the map correlate at {result.density_correlation:.2f}"


def _ignores(settings: Settings) -> Iterator[str]:
    if settings.preset == "classic":
        yield "preset"
    if not can_close_gaps(settings):
        yield "close_gaps"


def _streaming(cells: int, block_edges: int) -> MemoryEstimate:
    """A task reads one block of the graph for the final KL, when P is no longer held."""
    return MemoryEstimate(_BYTES_A_CELL * cells, 28 * block_edges)


def _max_bytes(cells: int, block_edges: int, settings: Settings) -> int:
    """The bytes of P that may be held, while each thread reads a block of the rest."""
    own = budget(settings, settings.workers or 0)
    reading = 10 * block_edges * (settings.threads or usable_cores())
    return own - _streaming(cells, block_edges).total(0) - reading


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    """Sampled edges are streamed where they do not fit."""
    if samples_edges(settings, size.cells):
        return _streaming(size.cells, neighbors.block_edges(size, settings))
    whole = (_BYTES_A_CELL + 14 * neighbors.degree(size, settings)) * size.cells
    return MemoryEstimate(whole, 70 * neighbors.block_edges(size, settings))


def _entries(run: Results, wanted: Wanted) -> Entries:
    used = run[STAGE], run[sigma.STAGE], run.settings.metric, run.representation_key
    return Entries(uns={"tsne": {"params": tsne_parameters(*used)}})


def layout(run: Results) -> Layout:
    return Layout("t-SNE", "X_tsne", run[STAGE].positions)


def _chosen(run: Results) -> dict[str, Any]:
    embedding, schedule = run[STAGE], run[STAGE].method.schedule
    return {
        "schedule": "rescaled" if schedule.max_rescaling else "classic",
        "init": chosen(run.settings, "init"),
        "n_iter": embedding.steps,
        "early_iter": embedding.early_steps,
        "early_exaggeration": schedule.early_exaggeration,
        "exaggeration": schedule.exaggeration,
        "early_momentum": schedule.early_momentum,
        "learning_rate": embedding.learning_rate,
    }


def _work(size: Size, settings: Settings) -> Work | None:
    is_default = is_rescaled(settings) and settings.n_iter in (None, "auto")
    if not (is_default and neighbors.is_measured(size, settings)):
        return None
    edges = size.cells * neighbors.degree(size, settings)
    steps = 1.65e-5 * size.cells + 1.8e-7 * edges * size.cache_penalty
    held = affinity.BYTES_OF_P * edges * samples_edges(settings, size.cells)
    return Work(steps, 0.2, 0.047, 4 * settings.dims * size.cells, cached=held)


STAGE: Stage[Embedding] = Stage(
    name="embed",
    version=2,
    result=Embedding,
    compute=_compute,
    sources=given_start.sources,
    summary=_summary,
    reads=(affinity.STAGE,),
    settings=(
        *("preset", "schedule", "kernel", "dims", "dof", "init", "theta", "density_weight"),
        *("n_iter", "early_iter", "early_exaggeration", "exaggeration", "learning_rate"),
        *("early_momentum", "momentum", "anneal", "gains", "max_step", "close_gaps"),
    ),
    ignores=_ignores,
    memory=_memory,
    is_exclusive=True,
    role="map",
    entries=_entries,
    layouts=lambda run: [layout(run)],
    methods=map_methods.methods,
    details=map_methods.details,
    chosen=_chosen,
    work=_work,
)
