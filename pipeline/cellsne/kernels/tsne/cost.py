"""The sums over the edges of P that make up the KL divergence."""

import numpy as np

from cellsne.kernels._jit import lean_kernel
from cellsne.kernels.team import DONE, Job, first_task, next_task
from cellsne.kernels.tsne.edges import WINDOW, Edges
from cellsne.kernels.tsne.tail import Dof, surprise
from cellsne.kernels.vector.algebra import dot, log
from cellsne.kernels.vector.memory import Column, gather, read, read_lanes
from cellsne.kernels.vector.simd import LANES, first_lanes, spread, total


@lean_kernel
def of_windows(job: Job, edges: Edges, positions: Column, dof: Dof, costs: np.ndarray) -> None:
    """-Σ weight × log w over each window's edges. The job has a task for each window."""
    phase, window = first_task(job)
    while phase != DONE:
        # The edges may be those of a later block of rows.
        place = edges.row[window * WINDOW] // WINDOW
        costs[place] = 0
        for first in range(window * WINDOW, min((window + 1) * WINDOW, len(edges.row)), LANES):
            own, summed = gather(positions, edges.row, first), spread(0.0)
            for e in range(edges.start[first // LANES], edges.stop[first // LANES], LANES):
                offset = own - gather(positions, edges.neighbor, e)
                summed += read_lanes(edges.weight, e) * surprise(dot(offset, offset), dof)
            costs[place] += total(summed)
        phase, window = next_task(job)


@lean_kernel
def of_rows(
    first_row: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    p: np.ndarray,
    positions: Column,
    dof: Dof,
) -> float:
    """Σ p log(p / w) over a block of CSR rows, whose `indices` and `p` end in sixteen zeros."""
    cost = 0.0
    for r in range(len(indptr) - 1):
        summed = spread(0.0)
        for e in range(indptr[r], indptr[r + 1], LANES):
            offset = read(positions, first_row + r) - gather(positions, indices, e)
            weight = read_lanes(p, e)
            term = weight * (log(weight + 1e-37) + surprise(dot(offset, offset), dof))
            summed += first_lanes(term, indptr[r + 1] - e)
        cost += total(summed)
    return cost


@lean_kernel
def negative_entropy(p: np.ndarray, count: int) -> float:
    """Σ p log p over the first `count` values. The array must have sixteen more."""
    cost = 0.0
    for e in range(0, count, LANES):
        weight = read_lanes(p, e)
        cost += total(first_lanes(weight * log(weight + 1e-37), count - e))
    return cost
