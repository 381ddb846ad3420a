"""The sweep stage: the same cells at several perplexities, each from several random starts."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, fields, replace

import numpy as np

from cellsne.core.blocks import InMemory, Prefixed, Runner, Workspace
from cellsne.core.groups import STABILITY
from cellsne.core.records import Record
from cellsne.embedding.tsne import fit, plan
from cellsne.embedding.tsne.affinity import Affinities
from cellsne.embedding.tsne.sigma import Bandwidths
from cellsne.embedding.tsne.start import Positions
from cellsne.errors import warn
from cellsne.execution.budget import MemoryEstimate
from cellsne.neighbors import Graph
from cellsne.neighbors.graph import Neighbors
from cellsne.quality.measures import Measures, measure
from cellsne.quality.reliability import NEIGHBORS, reliability
from cellsne.quality.stability import align, cohesion, map_neighbors
from cellsne.settings import Settings
from cellsne.stages import quality
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.published import in_words

# What the starts of one perplexity share.
Prepared = tuple[Settings, Graph, Bandwidths, Affinities]


class SweptMap(Positions):
    """Aligned with the run's map."""

    kl: np.ndarray


class Scores(Record):
    stability: np.ndarray  # of each cell
    measures: np.ndarray  # a row of `Measures` for each map

    def cohesion(self, grouping: int) -> np.ndarray:
        """The cohesion of each group of a grouping, in its worst perplexity's median map."""
        return self.block[f"cohesion-{grouping}"]


@dataclass(frozen=True)
class Sweep:
    perplexities: tuple[float, ...]
    starts: int
    # For each perplexity, then each start.
    maps: Sequence[SweptMap]
    measures: list[Measures]
    scores: Scores


def _compute(context: Context) -> Sweep:
    runner, starts = context.runner, context.settings.starts
    run = Results(context.settings, context.finished)
    cells = run["neighbors"].cells
    variants = [
        run.settings.updated(perplexity=perplexity, perplexity_weights=None, init="random")
        for perplexity in _perplexities(run.settings, cells)
    ]
    widths = [plan.neighbor_count(v, cells, plan.perplexities(v, cells)) for v in variants]
    graph = run["neighbors"]
    if graph.k < widths[-1]:
        graph = fit.find_neighbors(runner, run.representation, cells, variants[-1])
    prepared = [
        _prepare(Prefixed(runner, f"perplexity{number}-"), graph, k, variant)
        for number, (k, variant) in enumerate(zip(widths, variants, strict=True))
    ]
    maps = runner.map("maps", _map, len(prepared) * starts, prepared, starts, run.map.block)
    scores = runner.run_exclusive("scores", _score, run, maps)
    names = [field.name for field in fields(Measures)]
    rows = np.where(np.isnan(scores.measures), np.array(None), scores.measures).tolist()
    measures = [Measures(**dict(zip(names, row, strict=True))) for row in rows]
    used = tuple(bandwidths.perplexities[0] for _, _, bandwidths, _ in prepared)
    return Sweep(used, starts, maps, measures, scores)


def _perplexities(settings: Settings, cells: int) -> list[float]:
    """The perplexities to try, rising. Defaults shrink to fit; typed ones may be refused."""
    asked = sorted(set(settings.perplexities))
    most = max(1.0, (cells - 1) / plan.NEIGHBORS_PER_PERPLEXITY)
    if settings.perplexities != Settings.perplexities or asked[-1] <= most:
        return asked
    warn(f"With only {cells} cells, the sweep goes no higher than perplexity {most:.3g}.")
    return sorted({min(perplexity, most) for perplexity in asked})


def _prepare(runner: Runner, graph: Graph, k: int, settings: Settings) -> Prepared:
    if k < graph.k:
        blocks = runner.map("nearest", _nearest, len(graph.blocks), graph.blocks, k)
        graph = replace(graph, k=k, blocks=blocks)
    bandwidths = fit.find_bandwidths(runner, graph, settings)
    sampled = plan.samples_edges(settings, graph.cells)
    return settings, graph, bandwidths, fit.find_affinities(runner, graph, bandwidths, sampled)


def _nearest(index: int, blocks: Sequence[Neighbors], k: int) -> Neighbors:
    return Neighbors(index=blocks[index].index[:, :k], distance=blocks[index].distance[:, :k])


def _map(index: int, prepared: list[Prepared], starts: int, reference: Positions) -> SweptMap:
    settings, graph, bandwidths, joint = prepared[index // starts]
    # No two maps share a start, or they would agree for that reason alone.
    settings = settings.updated(seed=(settings.seed + 1 + index) % 2**32)
    begin = fit.find_start(InMemory(), None, graph.cells, settings)
    done = fit.embed(InMemory(), graph, bandwidths, joint, begin, settings)
    return SweptMap(positions=align(done.positions, reference.positions), kl=np.array(done.kl))


def _score(workspace: Workspace, run: Results, maps: Sequence[SweptMap]) -> Scores:
    groupings = list(quality.groupings(run).values())
    neighbors = map_neighbors(run.map.positions, NEIGHBORS)
    x = quality.mapped_rows(run)
    stability = np.zeros(len(x), np.float32)
    measures, cohesions = [], []
    for done, block in enumerate(maps, 1):
        positions = block.positions
        stability += reliability(positions, neighbors)
        measures.append(astuple(measure(x, [positions], groupings[0], workspace.threads)[0]))
        cohesions.append([cohesion(positions, groups) for groups in groupings])
        workspace.advance(done, len(maps))
    scores = {}
    for number, of_maps in enumerate(zip(*cohesions, strict=True)):
        by_start = np.reshape(of_maps, (-1, run.settings.starts, len(of_maps[0])))
        scores[f"cohesion-{number}"] = np.median(by_start, axis=1).min(axis=0)
    return Scores(stability=stability / len(maps), measures=np.array(measures, float)).with_arrays(
        scores
    )


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    """Each task makes a whole map."""
    widest = int(plan.NEIGHBORS_PER_PERPLEXITY * max(settings.perplexities, default=0))
    return MemoryEstimate(0, (150 + 30 * min(widest, size.cells)) * size.cells)


def _methods(run: Results) -> Iterator[str]:
    sweep = run[STAGE]
    yield (
        f"Stability was assessed on {len(sweep.maps)} further maps, at perplexity "
        f"{in_words(f'{value:.3g}' for value in sweep.perplexities)}, from random starts."
    )


STAGE: Stage[Sweep] = Stage(
    name="sweep",
    version=1,
    result=Sweep,
    compute=_compute,
    reads=(quality.STAGE,),
    settings=("perplexities", "starts"),
    memory=_memory,
    is_exclusive=True,
    obs=lambda run: {STABILITY: run[STAGE].scores.stability},
    obs_names=lambda settings: [STABILITY],
    methods=_methods,
)
