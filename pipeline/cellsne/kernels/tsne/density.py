"""Local radii in the map, and their gradient, for density-preserving t-SNE.

A cell's squared radius is R = Σ w d² / Σ w over the cells that share an edge with it.
"""

import numpy as np

from cellsne.kernels._jit import lean_kernel
from cellsne.kernels.team import DONE, Job, first_task, next_task
from cellsne.kernels.tsne.edges import WINDOW, Edges
from cellsne.kernels.tsne.tail import Dof, similarity, softened
from cellsne.kernels.vector.algebra import dot
from cellsne.kernels.vector.memory import Column, gather, read_lanes, scatter
from cellsne.kernels.vector.simd import LANES, if_less, spread, zero_like


@lean_kernel
def local_sums(
    job: Job, edges: Edges, positions: Column, dof: Dof, mass: np.ndarray, moment: np.ndarray
) -> None:
    """Σ w and Σ w d² of each cell. The job has a task for each window."""
    phase, window = first_task(job)
    while phase != DONE:
        for first in range(window * WINDOW, min((window + 1) * WINDOW, len(edges.row)), LANES):
            own = gather(positions, edges.row, first)
            weights = squares = spread(0.0)
            for e in range(edges.start[first // LANES], edges.stop[first // LANES], LANES):
                offset = own - gather(positions, edges.neighbor, e)
                squared = dot(offset, offset)
                w = similarity(1 / softened(squared, dof), dof)
                w = if_less(0, read_lanes(edges.weight, e), w, 0)
                weights += w
                squares += w * squared
            scatter(mass, edges.row, first, weights)
            scatter(moment, edges.row, first, squares)
        phase, window = next_task(job)


@lean_kernel
def radius_gradient(
    job: Job,
    edges: Edges,
    positions: Column,
    dof: Dof,
    by_mass: np.ndarray,
    by_moment: np.ndarray,
    gradient: Column,
) -> None:
    """The gradient of a cost, given its derivatives by each cell's two local sums."""
    phase, window = first_task(job)
    while phase != DONE:
        for first in range(window * WINDOW, min((window + 1) * WINDOW, len(edges.row)), LANES):
            own = gather(positions, edges.row, first)
            own_mass, own_moment = (
                gather(by_mass, edges.row, first),
                gather(by_moment, edges.row, first),
            )
            summed = zero_like(own)
            for e in range(edges.start[first // LANES], edges.stop[first // LANES], LANES):
                offset = own - gather(positions, edges.neighbor, e)
                squared = dot(offset, offset)
                inverse = 1 / softened(squared, dof)
                w = if_less(0, read_lanes(edges.weight, e), similarity(inverse, dof), 0)
                # An edge counts in the sums of both its ends, and dw/d(d²) is -w × inverse.
                mass = own_mass + gather(by_mass, edges.neighbor, e)
                moment = own_moment + gather(by_moment, edges.neighbor, e)
                summed += 2 * w * (moment - inverse * (mass + moment * squared)) * offset
            scatter(gradient, edges.row, first, summed)
        phase, window = next_task(job)
