"""Communities of a weighted graph, by the Leiden algorithm."""

from collections.abc import Callable

import numpy as np

from cellsne.kernels import leiden as kernels
from cellsne.kernels.leiden import Links, Network
from cellsne.readers.sparse import Csr

# Small graphs have many optima of nearly equal modularity, and time to try several starts.
_MOST_STARTS = 8
_NODES_OF_ALL_STARTS = 120_000
_MOST_ITERATIONS = 8
# An iteration that adds less modularity than this is the last.
_LEAST_GAIN = 5e-4
# Nodes are visited at random within windows, so that their neighbours stay in cache.
_WINDOW = 4096


def usual_resolution(cells: int) -> float:
    """Scanpy's 1 from 10,000 cells on. Fewer cells show fewer types, and 1 would cut them up."""
    return min(max(round(cells**0.5 / 100, 2), 0.3), 1.0)


def leiden(
    graph: Csr, resolution: float, seed: int, poll: Callable[[], None] = lambda: None
) -> tuple[np.ndarray, float]:
    """Each node's community, and the modularity at this resolution. `poll` is called often."""
    nodes = len(graph.indptr) - 1
    strength, linked = np.zeros(nodes), np.diff(graph.indptr) > 0
    strength[linked] = np.add.reduceat(graph.data, graph.indptr[:-1][linked])
    network, rng = Network(*graph, strength), np.random.default_rng(seed)
    starts = min(max(_NODES_OF_ALL_STARTS // nodes, 1), _MOST_STARTS)
    found = (_optimize(network, resolution, rng, poll) for _ in range(starts))
    return max(found, key=lambda partition: partition[1])


def by_size(community: np.ndarray) -> np.ndarray:
    """Renumbered from the largest. Of equal ones, that with the earliest member comes first."""
    _, first, codes, sizes = np.unique(
        community, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes))).astype(np.int32)[codes]


def _optimize(
    network: Network, resolution: float, rng: np.random.Generator, poll: Callable[[], None]
) -> tuple[np.ndarray, float]:
    total = network.strength.sum()
    community, modularity = np.arange(len(network.strength), dtype=np.int32), -np.inf
    for _ in range(_MOST_ITERATIONS):
        community = _iterate(network, community, resolution / total, rng, poll)
        expected = np.square(np.bincount(community, network.strength) / total).sum()
        before = modularity
        modularity = kernels.inner_weight(network, community) / total - resolution * expected
        if modularity - before < _LEAST_GAIN:
            break
    return community, float(modularity)


def _iterate(
    network: Network,
    community: np.ndarray,
    penalty: float,
    rng: np.random.Generator,
    poll: Callable[[], None],
) -> np.ndarray:
    """Move, refine and aggregate, until no two nodes merge. Each community is then one node."""
    node_of = np.arange(len(community), dtype=np.int32)
    links = Links(np.zeros(len(community)), np.empty(len(community) + 1, np.int32))
    while True:
        poll()
        nodes, order = len(community), _visiting_order(len(community), rng)
        totals = np.bincount(community, network.strength, nodes)
        sizes = np.bincount(community, minlength=nodes)
        kernels.move_nodes(
            network, penalty, order.copy(), np.ones(nodes, bool), community, totals, sizes, links
        )
        part, totals = np.arange(nodes, dtype=np.int32), network.strength.copy()
        kernels.refine(
            network, penalty, order, community, part, totals, np.ones(nodes, bool), links
        )
        founders = np.flatnonzero(part == np.arange(nodes))
        if len(founders) == nodes:
            return node_of
        part = _renumbered(part)
        network = _aggregated(network, part, links)
        community, node_of = _renumbered(community[founders]), part[node_of]


def _visiting_order(nodes: int, rng: np.random.Generator) -> np.ndarray:
    windows = np.arange(-(-nodes // _WINDOW) * _WINDOW, dtype=np.int32).reshape(-1, _WINDOW)
    order = rng.permuted(rng.permutation(windows), axis=1).ravel()
    return order[order < nodes]


def _renumbered(labels: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(labels) > 0, dtype=np.int32) - 1)[labels]


def _aggregated(network: Network, part: np.ndarray, links: Links) -> Network:
    strength = np.bincount(part, network.strength)
    # Pages that are never written take no memory.
    room = np.empty_like(network.indices), np.empty_like(network.weights)
    merged = Network(np.zeros(len(strength) + 1, np.int64), *room, strength)
    kernels.aggregate(network, np.argsort(part, kind="stable"), part, merged, links)
    edges = merged.indptr[-1]
    return merged._replace(indices=merged.indices[:edges], weights=merged.weights[:edges])
