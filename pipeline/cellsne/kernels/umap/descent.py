"""UMAP's stochastic descent, for sixteen cells side by side.

In an epoch a cell takes its steps one after another, as in umap-learn, but it sees the other cells
where the last epoch left them. Nothing is written that another task reads, so the result does not
depend on the threads.
"""

from typing import Any, NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels.team import DONE, Job, first_task, next_task
from cellsne.kernels.tsne.edges import WINDOW, Edges
from cellsne.kernels.umap.forces import Forces, pull, push
from cellsne.kernels.vector.algebra import nearest_whole
from cellsne.kernels.vector.memory import (
    Column,
    gather,
    prefetch,
    read,
    read_lanes,
    scatter,
    write_lanes,
)
from cellsne.kernels.vector.simd import LANES, zero_like

# So many sampled slots ahead, the edges are fetched, and then the cells that they lead to.
_EDGES_AHEAD, _CELLS_AHEAD = 6, 2


class Epoch(NamedTuple):
    number: int
    learning_rate: np.float32
    momentum: np.float32  # the share of its last epoch's move that a cell repeats
    seed: np.uint64


@inline_kernel
def _advanced(state: np.uint64) -> np.uint64:
    """The next state of Knuth's 64-bit linear congruential generator."""
    return state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)


@inline_kernel
def _below(state: np.uint64, limit: int) -> Any:
    return np.int64(((state >> np.uint64(32)) * np.uint64(limit)) >> np.uint64(32))


@inline_kernel
def _draw_slots(rates: np.ndarray, first: int, stop: int, epoch: int, drawn: np.ndarray) -> Any:
    """Lists the slots that are sampled in this epoch. A slot of rate r is, in every 1/r epochs."""
    count = np.uint64(0)
    for slot in range(np.uint64(first), np.uint64(stop)):
        # Multiples of the golden ratio, so that slots of one rate fall due in different epochs.
        stagger = np.float32(np.int64(slot) * 40503 & 0xFFFF) * np.float32(2**-16)
        due = rates[slot] * np.float32(epoch) + stagger
        drawn[count] = slot
        count += np.uint64(np.int32(due + rates[slot]) > np.int32(due))
    return np.int64(count)


@inline_kernel
def _fetch_ahead(edges: Edges, positions: Column, drawn: np.ndarray, at: int, count: int) -> None:
    far = drawn[min(at + _EDGES_AHEAD, count - 1)] * LANES
    prefetch(edges.neighbor, far)
    prefetch(edges.neighbor, far + LANES - 1)
    prefetch(edges.weight, far)
    near = drawn[min(at + _CELLS_AHEAD, count - 1)] * LANES
    for lane in range(LANES):
        prefetch(positions, edges.neighbor[np.uint64(near + lane)])


@lean_kernel
def run_epoch(
    job: Job,
    drawn: np.ndarray,
    edges: Edges,
    rates: np.ndarray,
    before: Column,
    after: Column,
    strangers: Column,
    forces: Forces,
    epoch: Epoch,
) -> None:
    """Moves every cell from `before` to `after`, which holds the layout before that one.

    The job has a task for each window.

    A slot is one edge of each of a bundle's sixteen cells. It is sampled at the rate of its
    heaviest edge, and `edges.weight` scales the steps of the others, so that each edge has the
    expected effect that UMAP gives it. `strangers` holds cells in random order: any sixteen in a
    row serve as negative samples, for the price of one load. `drawn` is this thread's scratch.
    """
    phase, window = first_task(job)
    while phase != DONE:
        low, high = window * WINDOW // LANES, min((window + 1) * WINDOW, len(edges.row)) // LANES
        count = _draw_slots(
            rates, edges.start[low] // LANES, edges.stop[high - 1] // LANES, epoch.number, drawn
        )
        state = _advanced(epoch.seed ^ np.uint64(window) * np.uint64(0x9E3779B97F4A7C15))
        at = np.int64(0)
        for bundle in range(low, high):
            own = gather(before, edges.row, bundle * LANES)
            carried = epoch.momentum * (own - gather(after, edges.row, bundle * LANES))
            while at < count and drawn[at] * LANES < edges.stop[bundle]:
                e = drawn[at] * LANES
                _fetch_ahead(edges, before, drawn, at, count)
                other = gather(before, edges.neighbor, e)
                step = epoch.learning_rate * read_lanes(edges.weight, e)
                pushed = zero_like(own)
                for _ in range(forces.negatives):
                    state = _advanced(state)
                    stranger = read_lanes(strangers, _below(state, len(strangers) - LANES))
                    pushed += push(own - stranger, forces)
                # umap-learn samples an edge from both its ends, and moves both each time.
                own += step * (2 * pull(own - other, forces) + pushed)
                at += 1
            scatter(after, edges.row, bundle * LANES, own + carried)
        phase, window = next_task(job)


@lean_kernel
def settle(
    positions: Column,
    neighbors: np.ndarray,
    weights: np.ndarray,
    reference: Column,
    forces: Forces,
    epochs: int,
    learning_rate: np.float32,
    seed: np.uint64,
) -> None:
    """Moves new cells among a `reference` that stays still.

    `neighbors` and `weights` are (bundles, k, 16). Every cell meets the same negative samples, so
    its place does not depend on which others come with it.
    """
    k = neighbors.shape[1]
    for bundle in range(len(neighbors)):
        own, state = read_lanes(positions, bundle * LANES), seed
        for epoch in range(epochs):
            rate = learning_rate * np.float32((1 - epoch / epochs) ** 2)
            for e in range(bundle * k * LANES, (bundle + 1) * k * LANES, LANES):
                weight = read_lanes(weights, e)
                is_due = nearest_whole(weight * (epoch + 1)) - nearest_whole(weight * epoch)
                moved = pull(own - gather(reference, neighbors, e), forces)
                for _ in range(forces.negatives):
                    state = _advanced(state)
                    moved += push(
                        own - read(reference, _below(state, len(reference) - LANES)), forces
                    )
                own += rate * is_due * moved
        write_lanes(positions, bundle * LANES, own)
