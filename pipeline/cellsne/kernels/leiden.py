"""The three phases of the Leiden algorithm (Traag, Waltman and van Eck, 2019), for modularity.

A node of strength s gains w - penalty × s × S by joining a community of strength S to which its
edges weigh w. The penalty is the resolution over the strength of the whole graph.
"""

from typing import NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel


class Network(NamedTuple):
    """Symmetric, with positive weights and no loops."""

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray
    strength: np.ndarray  # of each node, with the edges inside it


class Links(NamedTuple):
    """Scratch for one node's edges, added up by the group that they reach."""

    weight: np.ndarray  # all zero between uses
    reached: np.ndarray  # one longer


@inline_kernel
def _add_link(links: Links, count: int, group: int, weight: float) -> int:
    links.reached[np.uint64(count)] = group
    count += links.weight[np.uint32(group)] == 0
    links.weight[np.uint32(group)] += weight
    return count


@inline_kernel
def _take_best(
    links: Links, count: int, totals: np.ndarray, cost: float, best: int, gain: float
) -> int:
    """The reached group that beats the `gain` of `best` most. Clears the links."""
    for j in range(count):
        group = np.uint32(links.reached[j])
        if links.weight[group] - cost * totals[group] > gain:
            best, gain = int(np.int64(group)), links.weight[group] - cost * totals[group]
        links.weight[group] = 0
    return best


@lean_kernel
def move_nodes(
    network: Network,
    penalty: float,
    queue: np.ndarray,
    is_queued: np.ndarray,
    community: np.ndarray,
    totals: np.ndarray,
    sizes: np.ndarray,
    links: Links,
) -> int:
    """Moves nodes to their best communities until none gains. Returns the number of moves.

    `queue` is a ring that starts with every node. `totals` and `sizes` are each community's.
    """
    nodes = waiting = len(queue)
    head = vacant = moves = 0
    while waiting:
        node = queue[head]
        head, waiting = (head + 1) % nodes, waiting - 1
        is_queued[node] = False
        first, last = np.uint64(network.indptr[node]), np.uint64(network.indptr[node + 1])
        count = 0
        for e in range(first, last):
            reached = community[np.uint32(network.indices[e])]
            count = _add_link(links, count, reached, network.weights[e])
        own, strength = int(np.int64(community[node])), network.strength[node]
        totals[own] -= strength
        sizes[own] -= 1
        # The margin keeps rounding from sending a node to and fro for ever.
        margin = 1e-9 * strength
        best, gain = own, links.weight[own] - penalty * strength * totals[own] + margin
        if gain < 0 and sizes[own]:
            while sizes[vacant]:
                vacant = (vacant + 1) % nodes
            best, gain = vacant, 0.0
        best = _take_best(links, count, totals, penalty * strength, best, gain)
        totals[best] += strength
        sizes[best] += 1
        if best != own:
            community[node] = best
            moves += 1
            for e in range(first, last):
                other = np.uint32(network.indices[e])
                if not is_queued[other] and community[other] != best:
                    is_queued[other] = True
                    queue[(head + waiting) % nodes] = other
                    waiting += 1
    return moves


@lean_kernel
def refine(
    network: Network,
    penalty: float,
    order: np.ndarray,
    community: np.ndarray,
    part: np.ndarray,
    totals: np.ndarray,
    is_alone: np.ndarray,
    links: Links,
) -> None:
    """Grows connected parts within each community. Each node starts as a part of its own."""
    for node in order:
        if is_alone[node]:
            count = 0
            for e in range(np.uint64(network.indptr[node]), np.uint64(network.indptr[node + 1])):
                other = np.uint32(network.indices[e])
                if community[other] == community[node]:
                    count = _add_link(links, count, part[other], network.weights[e])
            strength = network.strength[node]
            best = _take_best(links, count, totals, penalty * strength, np.int64(node), 0.0)
            if best != node:
                part[node] = best
                totals[best] += strength
                is_alone[best] = False


@lean_kernel
def aggregate(
    network: Network, members: np.ndarray, part: np.ndarray, merged: Network, links: Links
) -> None:
    """Fills the edges of `merged`, which has a node for each part. `members` is sorted by part."""
    stored = count = 0
    for place in range(len(members)):
        node = members[place]
        for e in range(np.uint64(network.indptr[node]), np.uint64(network.indptr[node + 1])):
            reached = part[np.uint32(network.indices[e])]
            count = _add_link(links, count, reached, network.weights[e])
        if place + 1 == len(members) or part[members[place + 1]] != part[node]:
            for j in range(count):
                other = links.reached[j]
                if other != part[node]:
                    merged.indices[stored], merged.weights[stored] = other, links.weight[other]
                    stored += 1
                links.weight[other] = 0
            merged.indptr[part[node] + 1], count = stored, 0


@lean_kernel
def inner_weight(network: Network, community: np.ndarray) -> float:
    """Of the edges within communities, counted from both ends."""
    total = 0.0
    for node in range(len(community)):
        for e in range(np.uint64(network.indptr[node]), np.uint64(network.indptr[node + 1])):
            if community[np.uint32(network.indices[e])] == community[node]:
                total += network.weights[e]
    return total
