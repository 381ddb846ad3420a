"""Attraction along the edges of P, and the step that it and the other forces lead to."""

from typing import NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels.team import DONE, Job, first_task, next_task
from cellsne.kernels.tsne.edges import WINDOW, Edges
from cellsne.kernels.tsne.tail import Dof, softened
from cellsne.kernels.vector.algebra import dot
from cellsne.kernels.vector.memory import (
    Column,
    gather,
    prefetch,
    read,
    read_lanes,
    scatter,
    write,
    write_lanes,
)
from cellsne.kernels.vector.simd import (
    LANES,
    Vector,
    first_lanes,
    if_less,
    spread,
    sqrt,
    total,
    zero_like,
)

# Edges fetched ahead of their use. The CPU's own prefetcher loses the stream among the gathers.
_AHEAD = 512
# With more cells a class's positions outgrow the near caches, so those are fetched ahead too.
_CACHED_CELLS, _POSITIONS_AHEAD = 500_000, 64


class Motion(NamedTuple):
    """Each cell's state, and the sums over each window that the last step left."""

    positions: Column
    velocity: Column
    gain: Column
    gradient: Column  # times cells / 4; before a step, the attraction
    stiffness: np.ndarray  # Σⱼ weight / (1 + d²/dof): the attraction for a unit of displacement
    position_sum: Column
    position_square: np.ndarray
    gradient_square: np.ndarray
    scale_slope: np.ndarray  # Σ position · gradient


class Pace(NamedTuple):
    """The gradient, times cells / 4, is exaggeration × attraction - push_scale × push."""

    exaggeration: np.float32
    push_scale: np.float32
    rate: np.float32
    momentum: np.float32
    max_step: np.float32
    gain_rise: np.float32
    gain_decay: np.float32
    gain_floor: np.float32
    gain_ceiling: np.float32  # on gain × stiffness


@lean_kernel
def attract(
    job: Job, edges: Edges, positions: Column, dof: Dof, pull: Column, stiffness: np.ndarray
) -> None:
    """Σⱼ weight (yᵢ - yⱼ) / (1 + d²/dof) of each cell. The job has a task for each window."""
    is_large, last = len(positions) > _CACHED_CELLS, len(edges.neighbor) - _POSITIONS_AHEAD - LANES
    phase, window = first_task(job)
    while phase != DONE:
        for first in range(window * WINDOW, min((window + 1) * WINDOW, len(edges.row)), LANES):
            own = gather(positions, edges.row, first)
            summed, springs = zero_like(own), spread(0.0)
            for e in range(edges.start[first // LANES], edges.stop[first // LANES], LANES):
                prefetch(edges.neighbor, e + _AHEAD)
                prefetch(edges.weight, e + _AHEAD)
                if is_large and e <= last:
                    for lane in range(LANES):
                        prefetch(positions, edges.neighbor[np.uint64(e + _POSITIONS_AHEAD + lane)])
                offset = own - gather(positions, edges.neighbor, e)
                spring = read_lanes(edges.weight, e) / softened(dot(offset, offset), dof)
                summed += spring * offset
                springs += spring
            scatter(pull, edges.row, first, summed)
            scatter(stiffness, edges.row, first, springs)
        phase, window = next_task(job)


@inline_kernel
def _move(motion: Motion, first: int, gradient: Vector, pace: Pace) -> Vector:
    """Updates gains and velocities of sixteen cells, and returns their step."""
    velocity, gain = read_lanes(motion.velocity, first), read_lanes(motion.gain, first)
    gain = if_less(
        gradient * velocity, 0, gain + pace.gain_rise, gain * pace.gain_decay + pace.gain_floor
    )
    most = pace.gain_ceiling / read_lanes(motion.stiffness, first)
    gain = if_less(most, gain, most, gain)
    velocity = pace.momentum * velocity - pace.rate * gain * gradient
    length = sqrt(dot(velocity, velocity))
    velocity *= if_less(pace.max_step, length, pace.max_step / length, 1)
    write_lanes(motion.velocity, first, velocity)
    write_lanes(motion.gain, first, gain)
    return velocity


@lean_kernel
def descend(job: Job, motion: Motion, push: Column, drift: Column, pace: Pace) -> None:
    """One step, which also takes `drift` off the map. The job has a task for each window."""
    cells = len(push) - LANES
    phase, window = first_task(job)
    while phase != DONE:
        start, stop = window * WINDOW, min((window + 1) * WINDOW, cells)
        summed = zero_like(read_lanes(push, start))
        extent = steepness = slope = dot(summed, summed)
        for first in range(start, stop, LANES):
            gradient = pace.exaggeration * read_lanes(motion.gradient, first)
            gradient -= pace.push_scale * read_lanes(push, first)
            own = read_lanes(motion.positions, first)
            slope += dot(own, gradient)
            moved = own + _move(motion, first, gradient, pace)
            moved = first_lanes(moved - read(drift, 0), stop - first)
            write_lanes(motion.positions, first, moved)
            write_lanes(motion.gradient, first, gradient)
            summed += moved
            extent += dot(moved, moved)
            steepness += dot(gradient, gradient)
        write(motion.position_sum, window, total(summed))
        motion.position_square[window] = total(extent)
        motion.gradient_square[window] = total(steepness)
        motion.scale_slope[window] = total(slope)
        phase, window = next_task(job)


@lean_kernel
def rescale(job: Job, positions: Column, factor: np.float32) -> None:
    """The job has a task for each window."""
    phase, window = first_task(job)
    while phase != DONE:
        for first in range(
            window * WINDOW, min((window + 1) * WINDOW, len(positions) - LANES), LANES
        ):
            write_lanes(positions, first, factor * read_lanes(positions, first))
        phase, window = next_task(job)
