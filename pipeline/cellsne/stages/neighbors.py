"""The neighbors stage: each cell's nearest others in the representation."""

from collections.abc import Iterator

import numpy as np

from cellsne.embedding.tsne.fit import find_neighbors
from cellsne.embedding.tsne.plan import DEFAULT_PERPLEXITY, NEIGHBORS_PER_PERPLEXITY
from cellsne.execution.budget import MemoryEstimate
from cellsne.neighbors import Graph
from cellsne.neighbors.choose import EXACT_UP_TO, method_for
from cellsne.neighbors.graph import rows_per_block
from cellsne.neighbors.metrics import FAST
from cellsne.neighbors.partition import district_size
from cellsne.readers.source import Source
from cellsne.settings import Settings
from cellsne.stages import harmony, pca
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.published import Entries, Wanted, Work


def _compute(context: Context) -> Graph:
    cells = context.kept.cells
    return find_neighbors(context.runner, context.representation, cells, context.settings)


def _summary(graph: Graph) -> Iterator[str]:
    recall = "" if graph.method == "exact" else f", recall {graph.recall:.3f} on a sample"
    yield f"{graph.k} neighbours a cell, by {graph.method} search{recall}"


def _ignores(settings: Settings) -> tuple[str, ...]:
    if settings.method == "exact":
        return "neighbors_method", "recall", "search_version"
    return ("recall", "search_version") if settings.neighbors_method == "exact" else ()


def is_blocked(settings: Settings, cells: int) -> bool:
    method = method_for(settings.neighbors_method, settings.metric in FAST, cells)
    return method == "blocked" and settings.recall < 1 and settings.method != "exact"


def is_out_of_core(settings: Settings, cells: int) -> bool:
    """Whether the search is the one in which no task holds all the cells."""
    return is_blocked(settings, cells) and settings.search > 1


def _ignores_for(settings: Settings, source: Source) -> tuple[str, ...]:
    return () if is_blocked(settings, source.shape[0]) else ("search_version",)


def degree(size: Size, settings: Settings) -> int:
    """At most how many neighbours a cell will have."""
    widest = np.max(settings.perplexity or DEFAULT_PERPLEXITY)
    k = size.cells if settings.method == "exact" else int(NEIGHBORS_PER_PERPLEXITY * widest)
    return min(k, size.cells)


def block_edges(size: Size, settings: Settings) -> int:
    return min(rows_per_block(size.cells), size.cells) * degree(size, settings)


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    dims, edges = size.dims(settings), block_edges(size, settings)
    if is_out_of_core(settings, size.cells):
        # A block's queries in three forms, and up to twice the usual district.
        rows = rows_per_block(size.cells) + district_size(size.cells)
        return MemoryEstimate(20 * size.cells, 40 * edges + 16 * dims * rows)
    return MemoryEstimate((100 + 8 * dims) * size.cells, 40 * edges)


def _entries(run: Results, wanted: Wanted) -> Entries:
    if not wanted.neighbors:
        return Entries()
    from cellsne.analysis.scanpy_graph import scanpy_graph

    given = run.settings.metric, run.settings.seed, run.representation_key
    obsp, entry = scanpy_graph(run[STAGE], wanted.neighbors, *given)
    return Entries(obsp=obsp, uns={"neighbors": entry})


def is_measured(size: Size, settings: Settings) -> bool:
    """Whether the search is one of those to which the forecast was fitted."""
    return size.cells <= EXACT_UP_TO or is_out_of_core(settings, size.cells)


def _work(size: Size, settings: Settings) -> Work | None:
    cells, values = size.cells, size.cells * size.dims(settings)
    # Each cell scans a share of its class, and classes grow with the atlas.
    search = 7e-7 * values * (cells / 1e6) ** (0.45 if cells > 1e6 else 0.15)
    work = Work(search, 0.3, 0.06, 8 * cells * degree(size, settings), 10 * values)
    return work if is_measured(size, settings) else None


STAGE: Stage[Graph] = Stage(
    name="neighbors",
    version=2,
    result=Graph,
    compute=_compute,
    summary=_summary,
    reads=(pca.STAGE, harmony.STAGE),
    settings=(
        "seed",
        "perplexity",
        "metric",
        "neighbors_method",
        "search_version",
        "recall",
        "method",
    ),
    ignores_for=_ignores_for,
    ignores=_ignores,
    memory=_memory,
    entries=_entries,
    chosen=lambda run: {"neighbors_method": run[STAGE].method},
    work=_work,
)
