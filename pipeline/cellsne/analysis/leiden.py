"""Communities of a weighted graph, by the Leiden algorithm, the same on any number of threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cellsne.core.sparse import Csr
from cellsne.core.thread_team import ThreadTeam
from cellsne.kernels.analysis import leiden as kernels
from cellsne.kernels.analysis.leiden import Network, Scratch, Sweep, Tasks

# Small graphs have many optima of nearly equal modularity, and time to try several starts.
_MOST_STARTS = 8
_NODES_OF_ALL_STARTS = 60_000
_MOST_ITERATIONS = 8
# An iteration that adds less modularity than this is the last.
_LEAST_GAIN = 2e-3
# Sweeps of a large network gain ever less, and coarser ones do their work faster.
_SWEEPS_IN_BLOCKS = 3
_MOST_SWEEPS = 30
_TASK_EDGES = 1 << 17
# Nodes are visited in random runs, within which their edges are read in order.
_RUN = 8


class Communities(NamedTuple):
    of_nodes: np.ndarray
    modularity: float
    # The share of the weight that lies between them.
    cut: float


def leiden(
    graph: Csr,
    resolution: float,
    seed: int,
    team: ThreadTeam,
    poll: Callable[[], None] = lambda: None,
    iterations: int | None = None,
) -> Communities:
    """The communities of the highest modularity that is found. `poll` is called often.

    Without a number of `iterations`, they go on while they gain.
    """
    nodes = len(graph.indptr) - 1
    strength, linked = np.zeros(nodes), np.diff(graph.indptr) > 0
    strength[linked] = np.add.reduceat(graph.data, graph.indptr[:-1][linked])
    network = Network(graph.indptr[:-1], graph.indptr[1:], graph.indices, graph.data, strength)
    scratch = [
        (Scratch(np.zeros(nodes), np.empty(nodes + 1, np.int32), np.zeros(nodes)),)
        for _ in range(team.threads)
    ]

    def run(
        kernel: Callable[..., None], tasks: Tasks, *args: Any, phases: Sequence[int] = ()
    ) -> None:
        poll()
        team.run(kernel, phases or [len(tasks.cuts) - 1], tasks, *args, scratch=scratch)

    search = _Search(run, resolution / strength.sum(), np.random.default_rng(seed))
    starts = min(max(_NODES_OF_ALL_STARTS // nodes, 1), _MOST_STARTS)
    found = (search.optimize(network, iterations) for _ in range(starts))
    return max(found, key=lambda each: each.modularity)


def by_size(community: np.ndarray) -> np.ndarray:
    """Renumbered from the largest. Of equal ones, that with the earliest member comes first."""
    sizes = np.bincount(community)
    first = np.full(len(sizes), len(community))
    np.minimum.at(first, community, np.arange(len(community)))
    return np.argsort(np.lexsort((first, -sizes))).astype(np.int32)[community]


@dataclass(frozen=True)
class _Search:
    run: Callable[..., None]
    penalty: float
    rng: np.random.Generator

    def optimize(self, network: Network, iterations: int | None) -> Communities:
        found = Communities(_all_nodes(network), -np.inf, 1.0)
        for _ in range(iterations or _MOST_ITERATIONS):
            before, found = found, self._iterate(network, found.of_nodes)
            if not iterations and found.modularity - before.modularity < _LEAST_GAIN:
                break
        return found

    def _iterate(self, graph: Network, community: np.ndarray) -> Communities:
        """Move, refine and aggregate, until no two nodes merge. Each community is then one node."""
        network, node_of = graph, _all_nodes(graph)
        while True:
            blocks = self._blocks(network)
            community = self._moved(network, blocks, community)
            tasks = _by_label(network, blocks.nodes, community)[0]
            part = _all_nodes(network)
            state = part, network.strength.copy(), np.ones(len(part), bool)
            self.run(kernels.refine, tasks, network, self.penalty, community, *state)
            # In the order of their communities, so that a block of the next network has whole ones.
            founders = tasks.nodes.compress(part.take(tasks.nodes) == tasks.nodes)
            if len(founders) == len(part):
                return self._measured(network, node_of)
            number = np.empty_like(part)
            number[founders] = np.arange(len(founders))
            part = number.take(part)
            community, node_of = community.take(founders), part.take(node_of)
            # The first networks have nearly as many edges as the graph. No two are held at once.
            if (network.lasts - network.firsts).sum() > len(graph.indices) / 2:
                network, part = graph, node_of
            network = self._aggregated(network, part)

    def _blocks(self, network: Network) -> Tasks:
        nodes, degrees = _all_nodes(network), network.lasts - network.firsts
        firsts = nodes[::_RUN]
        block = (np.cumsum(degrees) - degrees)[firsts] // _TASK_EDGES
        runs = firsts[np.argsort(block + self.rng.random(len(firsts)) / 2, kind="stable")]
        order = (runs[:, None] + self.rng.permutation(_RUN).astype(np.int32)).ravel()
        cuts = np.append(firsts[np.diff(block, prepend=-1) > 0], len(nodes)).astype(np.int64)
        return Tasks(order[order < len(nodes)], cuts)

    def _moved(self, network: Network, blocks: Tasks, labels: np.ndarray) -> np.ndarray:
        nodes, name = len(labels), np.zeros(labels.max() + 1, np.int32)
        np.maximum.at(name, labels, _all_nodes(network))
        community = np.tile(name.take(labels), (2, 1))
        is_due = np.repeat([[True], [False]], nodes, axis=1)
        sweep = Sweep(community, is_due, np.bincount(community[0], network.strength, nodes))
        count, turns = len(blocks.cuts) - 1, kernels.TURNS
        phases = [size for turn in range(turns) for size in (len(range(turn, count, turns)), 1)]
        for _ in range(_SWEEPS_IN_BLOCKS if count > 1 else _MOST_SWEEPS):
            self.run(kernels.move_nodes, blocks, network, self.penalty, sweep, phases=phases)
            is_due[0], is_due[1] = is_due[1], False
            if not is_due.any():
                break
        return community[0]

    def _aggregated(self, network: Network, part: np.ndarray) -> Network:
        tasks, edges = _by_label(network, _all_nodes(network), part)
        merged = Network(
            firsts=edges[:-1].copy(),
            lasts=edges[1:].copy(),
            indices=np.empty(edges[-1], np.int32),
            weights=np.empty(edges[-1], np.float32),
            strength=np.bincount(part, network.strength),
        )
        self.run(kernels.aggregate, tasks, network, part, merged)
        return merged

    def _measured(self, network: Network, node_of: np.ndarray) -> Communities:
        """The partition that makes each node a community, with its modularity."""
        spans = zip(network.firsts.tolist(), network.lasts.tolist(), strict=True)
        between = sum(network.weights[first:last].sum(dtype=float) for first, last in spans)
        expected = self.penalty * np.square(network.strength).sum()
        total = float(network.strength.sum())
        return Communities(node_of, 1 - (between + expected) / total, between / total)


def _all_nodes(network: Network) -> np.ndarray:
    return np.arange(len(network.strength), dtype=np.int32)


def _by_label(network: Network, nodes: np.ndarray, labels: np.ndarray) -> tuple[Tasks, np.ndarray]:
    """Tasks that each have all the nodes of some labels, and the edges before each label."""
    starts, edges, cursor = (np.zeros(labels.max() + 2, np.int64) for _ in range(3))
    ordered = np.empty_like(nodes)
    kernels.sort_by(network, nodes, labels, starts, edges, cursor, ordered)
    cuts = starts[edges.searchsorted(np.arange(0, edges[-1], _TASK_EDGES))]
    return Tasks(ordered, np.unique([0, *cuts, len(nodes)])), edges
