"""The neighbors stage: each cell's nearest others in the representation."""

from collections.abc import Iterator

import numpy as np

from cellsne.embedding.tsne.fit import find_neighbors
from cellsne.embedding.tsne.plan import DEFAULT_PERPLEXITY, NEIGHBORS_PER_PERPLEXITY
from cellsne.execution.budget import MemoryEstimate
from cellsne.neighbors import Graph
from cellsne.neighbors.choose import method_for
from cellsne.neighbors.graph import rows_per_block
from cellsne.neighbors.metrics import FAST
from cellsne.neighbors.partition import district_size
from cellsne.settings import Settings
from cellsne.stages import harmony, pca
from cellsne.stages.contract import Context, Size, Stage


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


def _is_blocked(settings: Settings, cells: int) -> bool:
    method = method_for(settings.neighbors_method, settings.metric in FAST, cells)
    return method == "blocked" and settings.recall < 1 and settings.method != "exact"


def is_out_of_core(settings: Settings, cells: int) -> bool:
    """Whether the search is the one in which no task holds all the cells."""
    return _is_blocked(settings, cells) and settings.search > 1


def _ignores_at_size(settings: Settings, cells: int) -> tuple[str, ...]:
    return () if _is_blocked(settings, cells) else ("search_version",)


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


STAGE = Stage(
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
    ignores_at_size=_ignores_at_size,
    ignores=_ignores,
    memory=_memory,
)
