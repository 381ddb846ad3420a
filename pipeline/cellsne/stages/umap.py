"""The umap stage: a second layout of the cells, from the run's neighbour graph."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from cellsne import neighbors as knn
from cellsne.analysis.connectivities import fuzzy_graph
from cellsne.core.blocks import Prefixed, Workspace
from cellsne.core.records import Rows
from cellsne.embedding.tsne.start import Positions
from cellsne.embedding.umap.curve import fit_curve
from cellsne.embedding.umap.descent import Descent, lay_out
from cellsne.embedding.umap.start import principal_start
from cellsne.execution.budget import MemoryEstimate
from cellsne.settings import Settings
from cellsne.stages import neighbors
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.published import Entries, Layout, Wanted, Work


@dataclass(frozen=True)
class Umap:
    layout: Positions
    # As UMAP counts them, with the cell itself.
    neighbors: int
    descent: Descent


def _compute(context: Context) -> Umap:
    settings, graph, rows = context.settings, context[neighbors.STAGE], context.representation
    k = min(settings.umap_neighbors, graph.cells) - 1
    if graph.k < k:
        wider = Prefixed(context.runner, "neighbors-")
        graph = knn.search(wider, rows, graph.cells, k, metric=settings.metric, seed=settings.seed)
    a, b = fit_curve(settings.umap_min_dist, spread=1)
    how = Descent(a=a, b=b, seed=settings.seed)
    layout = context.runner.run_exclusive("layout", _lay_out, graph, rows, k, settings.dims, how)
    return Umap(layout, k + 1, how)


def _lay_out(
    workspace: Workspace, graph: knn.Graph, rows: Sequence[Rows], k: int, dims: int, how: Descent
) -> Positions:
    start = principal_start(rows, graph.cells, dims, how.seed)
    fuzzy = fuzzy_graph(*graph.nearest(k, workspace.threads), workspace.threads)
    return Positions(positions=lay_out(fuzzy, start, how, workspace))


def layout(run: Results) -> Layout:
    return Layout("UMAP", "X_umap", run[STAGE].layout.positions)


def _entries(run: Results, wanted: Wanted) -> Entries:
    how = run[STAGE].descent
    return Entries(uns={"umap": {"params": {"a": how.a, "b": how.b, "random_state": how.seed}}})


def _methods(run: Results) -> Iterator[str]:
    yield (
        f"A UMAP was made from {run[STAGE].neighbors} neighbours a cell, with a minimum distance "
        f"of {run.settings.umap_min_dist:g}."
    )


def _details(run: Results) -> Iterator[str]:
    how = run[STAGE].descent
    yield (
        f"The UMAP (a = {how.a:g}, b = {how.b:g}) was optimised from a PCA start for "
        f"{how.epochs(run.kept.cells)} epochs, with {how.negative_sample_rate} negative samples an "
        "edge."
    )


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    """The fuzzy graph is held whole, and a thread reads a block of the neighbours."""
    whole = (100 + 32 * settings.umap_neighbors) * size.cells
    return MemoryEstimate(whole, 10 * neighbors.block_edges(size, settings))


def _work(size: Size, settings: Settings) -> Work | None:
    if settings.umap_neighbors > neighbors.degree(size, settings) + 1:
        return None
    return Work(2e-5 * size.cells * size.cache_penalty, 0.3, 0.05, 4 * settings.dims * size.cells)


STAGE: Stage[Umap] = Stage(
    name="umap",
    version=2,
    result=Umap,
    compute=_compute,
    reads=(neighbors.STAGE,),
    settings=("umap", "umap_neighbors", "umap_min_dist", "dims"),
    applies=lambda settings: settings.umap,
    memory=_memory,
    entries=_entries,
    layouts=lambda run: [layout(run)],
    methods=_methods,
    details=_details,
    work=_work,
)
