"""From rows to a map. The stages call these steps one by one; `fit_map` calls them all."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy.sparse

from cellsne import neighbors as knn
from cellsne.core.blocks import InMemory, Prefixed, Runner
from cellsne.core.records import Rows, join, take_rows
from cellsne.embedding.tsne import plan
from cellsne.embedding.tsne.affinity import Affinities, symmetrize
from cellsne.embedding.tsne.attraction import Joint
from cellsne.embedding.tsne.density import input_radii
from cellsne.embedding.tsne.embed import Callback, Embedding, optimize
from cellsne.embedding.tsne.optimizer import Method
from cellsne.embedding.tsne.sampled import SampledAffinities, sample_affinities
from cellsne.embedding.tsne.sigma import Bandwidths, calibrate
from cellsne.embedding.tsne.start import (
    Positions,
    checked_start,
    pca_start,
    placed_near,
    random_start,
    shrunk,
)
from cellsne.errors import InputError, warn
from cellsne.neighbors.audit import AUDITED, LOW_RECALL, audit
from cellsne.neighbors.exact import rescaled, scale_for
from cellsne.neighbors.precision import offset_of, without_offset
from cellsne.settings.mapping import MapSettings

_ROWS_A_BLOCK = 8192
# Blocks of edges in memory are joined only up to this size, since that copies them.
_COPIED_BYTES = 2**26
ATLAS_SAMPLE = 25_000
# Kobak and Berens add a perplexity of a hundredth of the sample to the usual one.
_ATLAS_CELLS_PER_PERPLEXITY = 100

GivenNeighbors = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Fit(Embedding):
    """A map, with what was found on the way to it."""

    graph: knn.Graph
    widths: Bandwidths

    @property
    def perplexity(self) -> float | tuple[float, ...]:
        scales = self.widths.perplexities
        return scales if len(scales) > 1 else scales[0]

    @property
    def recall(self) -> float | None:
        return self.graph.recall

    @property
    def sigma(self) -> np.ndarray:
        """Each cell's Gaussian width at the first perplexity, in input order."""
        return self.widths.in_input_order(self.graph)[:, 0]


def find_neighbors(
    runner: Runner, rows: Sequence[Rows], cells: int, settings: MapSettings, **metric: Any
) -> knn.Graph:
    k = plan.neighbor_count(settings, cells, plan.perplexities(settings, cells))
    method = "exact" if settings.method == "exact" else settings.neighbors_method
    metric = metric or {"metric": settings.metric}
    options: dict[str, Any] = {
        "recall": settings.recall,
        "seed": settings.seed,
        "version": settings.search,
    }
    graph = knn.search(runner, rows, cells, k, method=method, **options, **metric)
    if graph.recall is not None and graph.recall < settings.recall:
        warn(
            f"The search found {graph.recall:.1%} of the true neighbours, short of "
            f"{settings.recall:.0%}. Raise recall, or set neighbors_method to exact."
        )
    if graph.method != "blocked":
        return graph
    found = float(runner.run_exclusive("audit", audit, graph, rows, metric["metric"]).recall)
    if found < min(LOW_RECALL, settings.recall):
        warn(
            f"The search found {graph.recall:.0%} of the true neighbours overall, but {found:.0%} "
            f"for the {AUDITED} cells that lie most apart. Raise recall to 1 if they matter."
        )
    return replace(graph, sparse_recall=found)


def find_bandwidths(runner: Runner, graph: knn.Graph, settings: MapSettings) -> Bandwidths:
    scales = plan.perplexities(settings, graph.cells, quiet=True)
    return calibrate(runner, graph, scales, settings.perplexity_weights)


def find_affinities(
    runner: Runner, graph: knn.Graph, widths: Bandwidths, sampled: bool
) -> Affinities:
    if sampled:
        return Affinities(graph.cells, graph.order, (), sample_affinities(runner, graph, widths))
    return symmetrize(runner, graph, widths)


def as_needed(
    runner: Runner,
    graph: knn.Graph,
    widths: Bandwidths,
    method: Method,
    found: Affinities | None = None,
) -> Joint:
    """P in the form that the method reads. It is made here if `found` has the other."""
    if found is None or bool(found.sampled) != method.sampled:
        found = find_affinities(runner, graph, widths, method.sampled)
    return SampledAffinities(graph, widths, found.sampled) if method.sampled else found


def find_start(
    runner: Runner, rows: Sequence[Rows] | None, cells: int, settings: MapSettings
) -> Positions:
    """The start that needs no file. Without rows to take it from, it is random."""
    kind = plan.chosen(settings, "init")
    if kind not in plan.OWN_STARTS:
        raise InputError(
            f'There is no start "{kind}".', 'Use "pca", "random" or an array of positions.'
        )
    if kind == "sample" and rows is not None:
        return _start_from_sample(runner, rows, cells, settings)
    return runner.once(
        "start", _plain_start, rows if kind == "pca" else None, cells, settings.dims, settings.seed
    )


def _plain_start(rows: Sequence[Rows] | None, cells: int, dims: int, seed: int) -> Positions:
    if rows is None:
        return Positions(positions=random_start(cells, dims, seed))
    return Positions(positions=pca_start(rows, cells, dims, seed))


def _draw_sample(rows: Sequence[Rows], cells: int, seed: int) -> Rows:
    drawn = np.random.default_rng([seed, 7]).choice(cells, min(cells, ATLAS_SAMPLE), replace=False)
    return Rows(x=take_rows(rows, np.sort(drawn)))


def _place_block(
    index: int, rows: Sequence[Rows], sample: Rows, sample_map: Positions
) -> Positions:
    return Positions(positions=placed_near(rows[index].x, sample.x, sample_map.positions))


def _gather_start(placed: Sequence[Positions], seed: int) -> Positions:
    return Positions(positions=shrunk(join(placed).positions, seed))


def _start_from_sample(
    runner: Runner, rows: Sequence[Rows], cells: int, settings: MapSettings
) -> Positions:
    """The atlas recipe: map a sample at two scales, and start each cell by its nearest in it."""
    sample, size = (
        runner.once("sample", _draw_sample, rows, cells, settings.seed),
        min(cells, ATLAS_SAMPLE),
    )
    local = plan.perplexities(MapSettings(), size, quiet=True)[0]
    shared = {name: getattr(settings, name) for name in ("seed", "dims", "metric", "theta")}
    shared["search_version"] = settings.search
    shared["schedule"] = "rescaled" if plan.is_rescaled(settings) else "classic"
    coarse = MapSettings(
        perplexity=(local, max(local, size / _ATLAS_CELLS_PER_PERPLEXITY)),
        close_gaps=False,
        **shared,
    )
    mapped = _fit(Prefixed(runner, "sample-"), [sample], size, coarse).block
    placed = runner.map("place", _place_block, len(rows), rows, sample, mapped)
    return runner.once("start", _gather_start, placed, settings.seed)


def embed(
    runner: Runner,
    graph: knn.Graph,
    widths: Bandwidths,
    found: Affinities | None,
    begin: Positions,
    settings: MapSettings,
    callback: Callback | None = None,
    max_bytes: int | None = _COPIED_BYTES,
) -> Embedding:
    method, weight = plan.method(settings, graph.cells), settings.density_weight
    joint = as_needed(runner, graph, widths, method, found)
    if settings.kernel == "sne":
        from cellsne.embedding.tsne.gaussian import sne_offset

        parts = runner.map("offset", sne_offset, len(graph.blocks), graph, widths, joint)
        method = replace(method, cost_offset=float(join(parts).offset.sum()))
    density = (input_radii(runner, graph, widths), weight) if weight else None
    block = runner.run_exclusive(
        "optimise", optimize, joint, begin, method, density, callback, max_bytes
    )
    return Embedding.from_block(block, method)


def _fit(
    runner: Runner,
    rows: Sequence[Rows] | None,
    cells: int,
    settings: MapSettings,
    graph: knn.Graph | None = None,
    begin: Positions | None = None,
    callback: Callback | None = None,
) -> Fit:
    graph = graph or find_neighbors(runner, rows or [], cells, settings)
    widths = find_bandwidths(runner, graph, settings)
    if begin is not None and settings.init is None:
        settings = replace(settings, init="given")
    elif begin is None and rows is None:
        settings = replace(settings, init="random") if settings.init in (None, "pca") else settings
    begin = begin or find_start(runner, rows, cells, settings)
    done = embed(runner, graph, widths, None, begin, settings, callback)
    return Fit(*(getattr(done, field.name) for field in fields(done)), graph, widths)  # type: ignore[call-arg]


def as_rows(x: np.ndarray, metric: str | Callable = "euclidean") -> Sequence[Rows]:
    """Blocks of float32. What float32 cannot hold is moved and scaled, which t-SNE ignores."""
    if x.dtype != np.float32 and len(x):
        x = np.asarray(x, np.float64)
        if (offset := offset_of(x)) is not None:
            x = without_offset(x, offset, metric)
        top = np.abs(x).max()
        if np.isfinite(top) and not 1e-30 < top < 1e30:
            x = rescaled(x, scale_for(x))
    x = np.ascontiguousarray(x, np.float32)
    return [Rows(x=x[at : at + _ROWS_A_BLOCK]) for at in range(0, len(x) or 1, _ROWS_A_BLOCK)]


def _adopted(runner: Runner, neighbors: GivenNeighbors, settings: MapSettings) -> knn.Graph:
    cells = len(neighbors[0])
    k = plan.neighbor_count(settings, cells, plan.perplexities(settings, cells))
    return knn.adopt(runner, *neighbors, k)


def fit_map(
    x: np.ndarray | None,
    settings: MapSettings,
    *,
    threads: int = 1,
    neighbors: GivenNeighbors | None = None,
    start: np.ndarray | None = None,
    callback: Callback | None = None,
    runner: Runner | None = None,
    metric: str | Callable | None = None,
    metric_params: Mapping[str, Any] | None = None,
) -> Fit:
    """Maps the rows of `x`, or cells with the given (indices, distances), in which -1 pads.

    `start` and `metric`, which may be a function, take the place of their settings.
    """
    metric = metric or settings.metric
    # With given neighbours, the rows serve only for the start.
    rows = None if x is None else as_rows(x, "euclidean" if neighbors else metric)
    runner = runner or InMemory(threads)
    cells = len(neighbors[0] if neighbors else x)  # type: ignore[arg-type]
    begin = (
        None if start is None else Positions(positions=checked_start(start, cells, settings.dims))
    )
    if neighbors:
        graph = _adopted(runner, neighbors, settings)
    else:
        measure = {"metric": metric, "metric_params": metric_params}
        graph = find_neighbors(runner, rows or [], cells, settings, **measure)
    return _fit(runner, rows, cells, settings, graph, begin, callback)


def affinities_of(x: np.ndarray, settings: MapSettings, threads: int = 1) -> Affinities:
    runner = InMemory(threads)
    graph = find_neighbors(runner, as_rows(x), len(x), settings)
    return symmetrize(runner, graph, find_bandwidths(runner, graph, settings))


def affinities(x: np.ndarray, settings: MapSettings, threads: int = 1) -> scipy.sparse.csr_array:
    """P, in input order."""
    return affinities_of(x, settings, threads).in_input_order()
