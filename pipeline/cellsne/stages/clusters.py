"""The clusters stage: Leiden communities of the neighbour graph, which owe nothing to the map."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cellsne.blocks import Workspace
from cellsne.celltypes.connectivities import USUAL_NEIGHBORS, fuzzy_union, memberships
from cellsne.celltypes.leiden import by_size, leiden, usual_resolution
from cellsne.cluster.budget import MemoryEstimate
from cellsne.neighbors import Graph
from cellsne.neighbors.graph import Order
from cellsne.quality.labels import LEIDEN, Groups
from cellsne.records import Record, join
from cellsne.settings import Settings
from cellsne.stages import neighbors
from cellsne.stages.contract import Context, Size, Stage


class Memberships(Record):
    """Both are (rows of the graph, k)."""

    index: np.ndarray
    weight: np.ndarray


class Partition(Record):
    cluster: np.ndarray  # of each kept cell, numbered from the largest
    modularity: np.ndarray


@dataclass(frozen=True)
class Clusters:
    resolutions: tuple[float, ...]
    # One for each resolution.
    partitions: list[Partition]
    # The size of the graph, with the cell itself.
    neighbors: int

    def columns(self) -> dict[str, Groups]:
        """By their names in `obs`."""
        found = [Groups.numbered(partition.cluster) for partition in self.partitions]
        names = column_names(self.resolutions)
        return dict(zip(names, [found[0], *found], strict=False))


def column_names(resolutions: Sequence[float]) -> list[str]:
    several = resolutions if len(resolutions) > 1 else ()
    return [LEIDEN, *(f"{LEIDEN}_{resolution:.10g}" for resolution in several)]


def _compute(context: Context) -> Clusters:
    runner, settings, graph = context.runner, context.settings, context[neighbors.STAGE]
    k = min(USUAL_NEIGHBORS - 1, graph.k)
    blocks = runner.map("weights", _weigh, len(graph.blocks), graph, k)
    resolutions = settings.resolutions or (usual_resolution(graph.cells),)
    partitions = [
        runner.run_exclusive(f"leiden{n}", _cluster, blocks, graph.order, value, settings.seed)
        for n, value in enumerate(resolutions)
    ]
    return Clusters(resolutions, partitions, k + 1)


def _weigh(index: int, graph: Graph, k: int) -> Memberships:
    block = graph.blocks[index]
    return Memberships(index=block.index[:, :k], weight=memberships(block.distance[:, :k]))


def _cluster(
    workspace: Workspace, blocks: Sequence[Memberships], order: Order, resolution: float, seed: int
) -> Partition:
    graph = fuzzy_union(join(blocks).index, join(blocks).weight)
    of_rows, modularity = leiden(graph, resolution, seed, lambda: workspace.advance(0, 1))
    of_cells = np.empty_like(of_rows)
    of_cells[order.cell] = of_rows
    return Partition(cluster=by_size(of_cells), modularity=np.array(modularity))


def _summary(clusters: Clusters) -> Iterator[str]:
    for resolution, partition in zip(clusters.resolutions, clusters.partitions, strict=True):
        count = partition.cluster.max() + 1
        yield f"{count:,} Leiden cluster{'s' * int(count > 1)} at resolution {resolution:g}"


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    return MemoryEstimate(500 * size.cells, 12 * neighbors.block_edges(size, settings))


STAGE = Stage(
    name="clusters",
    version=1,
    result=Clusters,
    compute=_compute,
    summary=_summary,
    reads=(neighbors.STAGE,),
    settings=("resolution", "cluster_method"),
    applies=lambda settings: settings.cluster_method == "leiden",
    memory=_memory,
)
