"""Repulsion by a dual tree walk: nodes act on nodes, and only close leaves on points.

Each target node sorts the sources that its parent left open. Those far enough join its expansion,
those larger than itself are opened, and the rest are left to its children. A last target takes
what is left for sixteen of its points at a time: as a whole node if that is far from each of them,
and otherwise point by point.
"""

from typing import Any, NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels.team import DONE, Job, first_task, next_task
from cellsne.kernels.tsne.expansion import Expansions, absorb, clear, evaluate, node_field, shift
from cellsne.kernels.tsne.tail import Dof, similarity, smoothness, softened
from cellsne.kernels.tsne.tree import LEAF, Tree
from cellsne.kernels.vector.algebra import dot
from cellsne.kernels.vector.memory import (
    Column,
    column,
    gather,
    read,
    read_lanes,
    write,
    write_lanes,
)
from cellsne.kernels.vector.simd import (
    LANES,
    first_lanes,
    if_less,
    largest,
    less_bits,
    total,
    zero_like,
)
from cellsne.kernels.vector.simd_indices import (
    append,
    first_bits,
    look_up,
    nonzero_bits,
    read_indices,
    successors,
)

STACK_DEPTH = 64
# A target this small is not split: its children's lists would cost more than they save.
_TARGET_SIZE = 48


class Walk(NamedTuple):
    """One thread's scratch space. A target meets each source once, which bounds the lists."""

    target: np.ndarray  # the stack
    open_start: np.ndarray  # each stacked target's sources, as a range of `open`
    open_stop: np.ndarray
    open: np.ndarray
    queue: np.ndarray
    far: np.ndarray
    forces: Column  # of sixteen points, on their way back to map order


def new_walk(nodes: int, dims: int) -> Walk:
    stack = (np.zeros(STACK_DEPTH, np.int64) for _ in range(3))
    lists = (np.zeros(length * nodes + LANES, np.uint32) for length in (3, 1, 1))
    return Walk(*stack, *lists, column(LANES, dims))  # type: ignore[call-arg]


@inline_kernel
def _sort_sources(
    tree: Tree, walk: Walk, slot: int, is_last: bool, theta: np.float32, dof: Dof
) -> tuple[int, int]:
    """Lists the far sources, and appends those left open. Returns the ends of both lists."""
    target, left_open = walk.target[slot], walk.open_stop[slot]
    center, radius = read(tree.center, target), tree.radius[target]
    queued = far = seen = 0
    for k in range(walk.open_start[slot], left_open, LANES):
        queued = append(walk.queue, queued, read_indices(walk.open, k), first_bits(left_open - k))
    while seen < queued:
        sources, child = read_indices(walk.queue, seen), look_up(tree.child, walk.queue, seen)
        offset = center - gather(tree.center, walk.queue, seen)
        size = gather(tree.radius, walk.queue, seen)
        used = first_bits(queued - seen)
        seen = min(seen + LANES, queued)
        limit = theta * theta * smoothness(dot(offset, offset), dof)
        is_far = less_bits((size + radius) * (size + radius), limit) & used
        # A last target need not open a source that is far from each of its points.
        reach = size + theta * radius
        is_large = ~less_bits(reach * reach, limit) if is_last else less_bits(radius, size)
        opens = used & ~is_far & is_large & nonzero_bits(child)
        far = append(walk.far, far, sources, is_far)
        left_open = append(walk.open, left_open, sources, used & ~(is_far | opens))
        queued = append(walk.queue, queued, child, opens)
        queued = append(walk.queue, queued, successors(child), opens)
    for k in range(LANES):
        walk.far[far + k] = len(tree.child) - 1
    return far, left_open


@inline_kernel
def _sort_near(
    tree: Tree,
    walk: Walk,
    first: int,
    count: int,
    near: tuple[int, int],
    theta: np.float32,
    dof: Dof,
) -> tuple[int, int]:
    """Of a range of `open`, lists in `far` those far from the box around up to sixteen points.

    The others go to `queue`. Returns the lengths of both lists.
    """
    member = read(tree.point, first)
    own = first_lanes(read_lanes(tree.point, first) - member, count)
    low, high = -1 * largest(-1 * own), largest(own)
    far = close = 0
    for k in range(near[0], near[1], LANES):
        center, size = gather(tree.center, walk.open, k) - member, gather(tree.radius, walk.open, k)
        offset = center - if_less(center, low, low, if_less(high, center, high, center))
        is_far = less_bits(size * size, theta * theta * smoothness(dot(offset, offset), dof))
        sources, used = read_indices(walk.open, k), first_bits(near[1] - k)
        far = append(walk.far, far, sources, used & is_far)
        close = append(walk.queue, close, sources, used & ~is_far)
    return far, close


@inline_kernel
def _push_points(
    tree: Tree,
    walk: Walk,
    field: Expansions,
    slot: int,
    near_stop: int,
    theta: np.float32,
    dof: Dof,
    force: Column,
) -> float:
    """Writes the repulsion on a target's points, and returns their share of Z."""
    target, listed = walk.target[slot], (walk.open_stop[slot], near_stop)
    stop: Any = np.int64(tree.stop[target])
    share = 0.0
    for first in range(np.int64(tree.start[target]), stop, LANES):
        points = read_lanes(tree.point, first)
        push = zero_like(points)
        near = dot(push, push)
        whole, close = _sort_near(tree, walk, first, stop - first, listed, theta, dof)
        for k in range(np.uint64(whole)):
            source = walk.far[k]
            offset = points - read(tree.center, source)
            w, shove = node_field(offset, tree.mass[source], read(tree.moment, source), dof)
            near += w
            push += shove
        for k in range(np.uint64(close)):
            source = walk.queue[k]
            for j in range(np.int64(tree.start[source]), np.int64(tree.stop[source])):
                offset = points - read(tree.point, j)
                inverse = 1 / softened(dot(offset, offset), dof)
                w = similarity(inverse, dof)
                near += w
                push += w * inverse * offset
        far, slope, _ = evaluate(field, slot, points - read(tree.center, target))
        # Each point has also met itself, with similarity 1 and no force.
        share += total(first_lanes(near + far - 1, stop - first))
        write_lanes(walk.forces, 0, push - 0.5 * slope)
        for lane in range(min(LANES, stop - first)):
            write(force, tree.origin[first + lane], read(walk.forces, lane))
    return share


@lean_kernel
def repel(
    job: Job,
    walk: Walk,
    field: Expansions,
    tree: Tree,
    theta: np.float32,
    dof: Dof,
    force: Column,
    shares: np.ndarray,
) -> None:
    """Writes Σⱼ wᵢⱼ (yᵢ - yⱼ) / (1 + d²/dof) to `force`, and each root's part of Z to `shares`.

    The job has one task for each root.
    """
    roots = len(shares)
    phase, root = first_task(job)
    while phase != DONE:
        for source in range(roots):
            walk.open[source] = source
        walk.target[0], walk.open_start[0], walk.open_stop[0] = root, 0, roots
        clear(field, 0)
        share, slot = 0.0, 0
        while slot >= 0:
            target, listed = walk.target[slot], walk.open_stop[slot]
            center, child = read(tree.center, target), np.int64(tree.child[target])
            # A target with no room for its children's lists is the last: slower, not wrong.
            is_full = slot + 1 == STACK_DEPTH or listed > len(tree.child)
            is_last = child == LEAF or tree.mass[target] <= _TARGET_SIZE or is_full
            far, left_open = _sort_sources(tree, walk, slot, is_last, theta, dof)
            absorb(field, slot, center, tree, walk.far, far, dof)
            if is_last:
                share += _push_points(tree, walk, field, slot, left_open, theta, dof, force)
                slot -= 1
            else:
                for side in range(1, -1, -1):
                    shift(field, slot, slot + side, read(tree.center, child + side) - center)
                    walk.target[slot + side] = child + side
                    walk.open_start[slot + side], walk.open_stop[slot + side] = listed, left_open
                slot += 1
        shares[root] = share
        phase, root = next_task(job)
