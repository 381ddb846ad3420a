"""Leiden clusters of cells, from a run's neighbours or from any weighted graph."""

from typing import Any

import numpy as np

from cellsne.analysis.connectivities import fuzzy_union, memberships
from cellsne.analysis.leiden import Communities, by_size, leiden
from cellsne.analysis.resolution import choose_resolution
from cellsne.core.blocks import Workspace
from cellsne.core.records import Record
from cellsne.core.sparse import Csr
from cellsne.core.thread_team import ThreadTeam
from cellsne.neighbors import Graph
from cellsne.neighbors.graph import block_span


class Partition(Record):
    cluster: np.ndarray  # of each kept cell, numbered from the largest
    modularity: np.ndarray
    resolution: np.ndarray


def partition(
    workspace: Workspace, graph: Graph, k: int, resolution: float | None, seed: int
) -> Partition:
    """On the connectivities of each cell's `k` nearest. A missing resolution is chosen."""
    with ThreadTeam(workspace.threads) as team:
        weights = _connectivities(graph, k, team)

        def at(value: float) -> Communities:
            return leiden(weights, value, seed, team, lambda: workspace.advance(0, 1))

        if resolution is None:
            resolution, found = choose_resolution(graph.cells, at)
        else:
            found = at(resolution)
    return _of_cells(found, graph.order.cell, resolution)


def partition_weights(
    weights: Any, resolution: float, seed: int, threads: int, iterations: int | None = None
) -> Partition:
    """On a symmetric SciPy CSR matrix that has some edge, and no loop."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    # Threads move blocks of consecutive nodes, so neighbours should have near numbers.
    cell = reverse_cuthill_mckee(weights, symmetric_mode=True)
    node = np.empty_like(cell)
    node[cell] = np.arange(len(cell))
    rows = Csr.of(weights[cell])
    graph = rows._replace(indices=node[rows.indices]).widened()
    with ThreadTeam(threads) as team:
        found = leiden(graph, resolution, seed, team, iterations=iterations)
    return _of_cells(found, cell, resolution)


def _connectivities(graph: Graph, k: int, team: ThreadTeam) -> Csr:
    """Between the rows of the graph, in whose order neighbours lie near each other."""
    index, weights = np.empty((graph.cells, k), np.int32), np.empty((graph.cells, k), np.float32)

    def weigh(number: int) -> None:
        block, rows = graph.blocks[number], slice(*block_span(number, graph.cells))
        index[rows] = block.index[:, :k]
        weights[rows] = memberships(block.distance[:, :k])

    list(team.pool.map(weigh, range(len(graph.blocks))))
    return fuzzy_union(index, weights, team.pool.map)


def _of_cells(found: Communities, cell: np.ndarray, resolution: float) -> Partition:
    """`cell` is the cell at each node."""
    cluster = np.empty_like(found.of_nodes)
    cluster[cell] = found.of_nodes
    return Partition(
        cluster=by_size(cluster),
        modularity=np.array(found.modularity),
        resolution=np.array(resolution, float),
    )
