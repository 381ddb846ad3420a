"""The neighbors stage: each cell's nearest others in the representation."""

from collections.abc import Iterator

from cellsne.neighbors import Graph
from cellsne.stages.contract import Context, Stage
from cellsne.tsne.fit import find_neighbors


def _compute(context: Context) -> Graph:
    cells = context["filter"].cells
    return find_neighbors(context.runner, context.representation, cells, context.settings)


def _summary(graph: Graph) -> Iterator[str]:
    recall = "" if graph.method == "exact" else f", recall {graph.recall:.3f} on a sample"
    yield f"{graph.k} neighbours a cell, by {graph.method} search{recall}"


STAGE = Stage(name="neighbors", version=2, result=Graph, compute=_compute, summary=_summary)
