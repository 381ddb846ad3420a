"""The three phases of the Leiden algorithm (Traag, Waltman and van Eck, 2019), for modularity.

A node of strength s gains w - penalty × s × S by joining a community of strength S to which its
edges weigh w. The penalty is the resolution over the strength of the whole graph. A community or a
part is named after a node. Each phase is a job for a team, cut into tasks by the graph alone.
"""

from typing import NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels.team import DONE, Job, first_task, next_task

# Neighbours that move at once may pass each other by, and the more turns, the fewer do.
TURNS = 4


class Network(NamedTuple):
    """Symmetric, with positive weights and no loops. There may be gaps between nodes' edges."""

    firsts: np.ndarray
    lasts: np.ndarray
    indices: np.ndarray
    weights: np.ndarray
    strength: np.ndarray  # of each node, with the edges inside it


class Tasks(NamedTuple):
    nodes: np.ndarray  # all of them, in the order of their visits
    cuts: np.ndarray  # where each task's begin, and the last end


class Scratch(NamedTuple):
    """One thread's. The numbers, one for each group of nodes, are all zero between uses."""

    links: np.ndarray  # a node's edges, added up by the group that they reach
    reached: np.ndarray  # those groups; one longer
    growth: np.ndarray  # what the moves of a task have added to the strength of each community


class Sweep(NamedTuple):
    community: np.ndarray  # (2, nodes): before this turn, and now
    is_due: np.ndarray  # (2, nodes): in this sweep, and in the next
    totals: np.ndarray  # the strength of each community before this turn


@inline_kernel
def _edges(network: Network, node: int) -> tuple[np.uint64, np.uint64]:
    return np.uint64(network.firsts[node]), np.uint64(network.lasts[node])


@inline_kernel
def _add_link(scratch: Scratch, count: int, group: int, weight: float) -> int:
    scratch.reached[np.uint64(count)] = group
    count += scratch.links[np.uint32(group)] == 0
    scratch.links[np.uint32(group)] += weight
    return count


@inline_kernel
def _gain(scratch: Scratch, totals: np.ndarray, cost: float, group: int) -> float:
    at = np.uint32(group)
    return scratch.links[at] - cost * (totals[at] + scratch.growth[at])


@inline_kernel
def _take_best(
    scratch: Scratch, count: int, totals: np.ndarray, cost: float, best: int, most: float
) -> int:
    """The reached group that beats the gain of `best` most. Clears the links."""
    for group in scratch.reached[:count]:
        gain = _gain(scratch, totals, cost, group)
        if gain > most:
            best, most = group, gain
        scratch.links[np.uint32(group)] = 0
    return best


@inline_kernel
def _move(
    scratch: Scratch, network: Network, penalty: float, sweep: Sweep, node: int, low: int, high: int
) -> None:
    """The nodes from `low` to `high` are seen where they are, and all others where they were."""
    first, last = _edges(network, node)
    count = 0
    for e in range(first, last):
        other = np.uint32(network.indices[e])
        is_near = np.uint32(np.uint32(other - low) < np.uint32(high - low))
        count = _add_link(scratch, count, sweep.community[is_near, other], network.weights[e])
    own, strength = sweep.community[1, node], network.strength[node]
    scratch.growth[own] -= strength
    cost = penalty * strength
    # The margin keeps rounding from sending a node to and fro for ever.
    best, most = own, _gain(scratch, sweep.totals, cost, own) + 1e-9 * strength
    # A node that is better off alone goes back to the community of its own name.
    if most < 0 and most < _gain(scratch, sweep.totals, cost, node):
        best, most = node, _gain(scratch, sweep.totals, cost, node)
    best = _take_best(scratch, count, sweep.totals, cost, best, most)
    scratch.growth[best] += strength
    if best != own:
        sweep.community[1, node] = best
        for e in range(first, last):
            other = np.uint32(network.indices[e])
            if sweep.community[0, other] != best:
                sweep.is_due[1, other] = True


@inline_kernel
def _publish(sweep: Sweep, strength: np.ndarray, low: int, high: int) -> None:
    for node in range(low, high):
        old, new = sweep.community[0, node], sweep.community[1, node]
        if new != old:
            sweep.totals[old] -= strength[node]
            sweep.totals[new] += strength[node]
            sweep.community[0, node] = new


@lean_kernel
def move_nodes(
    job: Job, scratch: Scratch, blocks: Tasks, network: Network, penalty: float, sweep: Sweep
) -> None:
    """Moves each node that is due to its best community. A block is a range of nodes.

    Blocks take `TURNS`. In one phase those of a turn move, blind to each other, so that it does not
    matter which comes first. In the next, one task makes their moves known.
    """
    phase, task = first_task(job)
    while phase != DONE:
        if phase % 2:
            for block in range(phase // 2, len(blocks.cuts) - 1, TURNS):
                _publish(sweep, network.strength, blocks.cuts[block], blocks.cuts[block + 1])
        else:
            block = task * TURNS + phase // 2
            low, high = blocks.cuts[block], blocks.cuts[block + 1]
            for node in blocks.nodes[low:high]:
                if sweep.is_due[0, node]:
                    _move(scratch, network, penalty, sweep, node, low, high)
            for node in range(low, high):
                if sweep.is_due[0, node]:
                    scratch.growth[sweep.community[0, node]] = 0
                    scratch.growth[sweep.community[1, node]] = 0
        phase, task = next_task(job)


@lean_kernel
def refine(
    job: Job,
    scratch: Scratch,
    tasks: Tasks,
    network: Network,
    penalty: float,
    community: np.ndarray,
    part: np.ndarray,
    totals: np.ndarray,
    is_alone: np.ndarray,
) -> None:
    """Grows connected parts within each community. A task has whole communities.

    Each node starts as a part of its own, and may join another until one has joined it.
    """
    phase, task = first_task(job)
    while phase != DONE:
        for node in tasks.nodes[tasks.cuts[task] : tasks.cuts[task + 1]]:
            strength, count = network.strength[node], 0
            if is_alone[node]:
                first, last = _edges(network, node)
                for e in range(first, last):
                    other = np.uint32(network.indices[e])
                    if community[other] == community[node]:
                        count = _add_link(scratch, count, part[other], network.weights[e])
                best = _take_best(scratch, count, totals, penalty * strength, node, 0.0)
                if best != node:
                    part[node] = best
                    totals[best] += strength
                    is_alone[best] = False
        phase, task = next_task(job)


@lean_kernel
def aggregate(
    job: Job, scratch: Scratch, tasks: Tasks, network: Network, part: np.ndarray, merged: Network
) -> None:
    """Fills the edges of `merged`, which has a node for each part. A task has whole parts.

    `merged.firsts` comes with the place of each part's edges if none were to merge.
    """
    phase, task = first_task(job)
    while phase != DONE:
        members = tasks.nodes[tasks.cuts[task] : tasks.cuts[task + 1]]
        stored, count = merged.firsts[part[members[0]]], 0
        for place, node in enumerate(members):
            first, last = _edges(network, node)
            for e in range(first, last):
                reached = part[np.uint32(network.indices[e])]
                count = _add_link(scratch, count, reached, network.weights[e])
            own = part[node]
            if place + 1 == len(members) or part[members[place + 1]] != own:
                merged.firsts[own] = stored
                for other in scratch.reached[:count]:
                    if other != own:
                        merged.indices[stored], merged.weights[stored] = other, scratch.links[other]
                        stored += 1
                    scratch.links[other] = 0
                merged.lasts[own], count = stored, 0
        phase, task = next_task(job)


@lean_kernel
def sort_by(
    network: Network,
    nodes: np.ndarray,
    labels: np.ndarray,
    starts: np.ndarray,
    edges: np.ndarray,
    cursor: np.ndarray,
    ordered: np.ndarray,
) -> None:
    """A stable counting sort of all the `nodes` by their labels.

    `starts` and `edges` (labels + 1,) are zero, and get the nodes and edges before each label.
    """
    for node in range(len(labels)):
        starts[labels[node] + 1] += 1
        edges[labels[node] + 1] += network.lasts[node] - network.firsts[node]
    for label in range(len(starts) - 1):
        cursor[label] = starts[label]
        starts[label + 1] += starts[label]
        edges[label + 1] += edges[label]
    for node in nodes:
        ordered[cursor[labels[node]]] = node
        cursor[labels[node]] += 1
