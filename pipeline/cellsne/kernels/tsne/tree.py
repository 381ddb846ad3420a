"""The Barnes-Hut tree, built as a forest so that all threads take part.

A node is halved at its centre of mass, across its widest axis; two or three such cuts make one
level of a quadtree or an octree. Nothing is quantised, so outliers and ties cost no accuracy. A
tree of a small sample cuts the map into regions of similar population, however unequal the
clusters; the points are sorted by region, and each region grows its own tree.
"""

from typing import Any, NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels.team import DONE, Job, first_task, next_task
from cellsne.kernels.vector.algebra import dot, outer, widest_axis
from cellsne.kernels.vector.memory import Column, column, coordinate, read, read_lanes, write
from cellsne.kernels.vector.simd import LANES, first_lanes, if_less, largest, sqrt, total, zero_like

LEAF = 0  # as `child`: node 0 is nobody's child
# One node is set aside for this many points. A tree that runs out keeps larger leaves.
_POINTS_PER_NODE = 4
_ROUTED_TOGETHER = 64
# Where leaves can fill the lanes, nodes up to this size are cut at a multiple of sixteen points.
_ROUNDED_UP_TO = 256
ROUTE, COUNT_UP, SORT, GROW = range(4)


class Tree(NamedTuple):
    """Nodes, and the points in the order that makes each node's run contiguous."""

    point: Column
    origin: np.ndarray  # each point's row in the map
    start: np.ndarray
    stop: np.ndarray
    child: np.ndarray  # the first of two
    mass: np.ndarray
    center: Column
    radius: np.ndarray
    moment: Column  # Σ (y - centre)(y - centre)ᵀ


class Regions(NamedTuple):
    """The sample's tree as a table for routing, and the state of the counting sort."""

    axis: np.ndarray
    cut: np.ndarray
    below: np.ndarray  # where a point under the cut goes; the others go to the next node
    number: np.ndarray  # of the region that a leaf stands for
    of_point: np.ndarray
    cursor: np.ndarray  # (chunks, regions)


def new_tree(points: int, dims: int, nodes: int) -> Tree:
    def indices(length: int) -> np.ndarray:
        return np.zeros(length, np.uint32)

    return Tree(
        point=column(points, dims),
        origin=indices(points),
        start=indices(nodes),
        stop=indices(nodes),
        child=indices(nodes),
        mass=np.zeros(nodes, np.float32),
        center=column(nodes, dims),
        radius=np.zeros(nodes, np.float32),
        moment=column(nodes, dims, dims),
    )


def nodes_needed(points: int, regions: int) -> int:
    """Roots first, then each region's share, then one node that stays empty to pad lists."""
    return regions + points // _POINTS_PER_NODE + 1


@inline_kernel
def _summarize(tree: Tree, node: int) -> None:
    """Mass, centre, radius and second moment, straight from the node's points."""
    start, stop = np.int64(tree.start[node]), np.int64(tree.stop[node])
    # Offsets from a member keep their precision far from the origin, and are 0 for ties.
    # An empty region has none, and the point at its start belongs to another task.
    member = read(tree.point, start if start < stop else len(tree.origin))
    offsets = zero_like(read_lanes(tree.point, start))
    moment, reach = outer(offsets, offsets), dot(offsets, offsets)
    for i in range(start, stop, LANES):
        offsets += first_lanes(read_lanes(tree.point, i) - member, stop - i)
    center = member + total(offsets) / max(stop - start, 1)
    for i in range(start, stop, LANES):
        offset = first_lanes(read_lanes(tree.point, i) - center, stop - i)
        moment += outer(offset, offset)
        squared = dot(offset, offset)
        reach = if_less(reach, squared, squared, reach)
    tree.mass[node] = stop - start
    tree.radius[node] = sqrt(largest(reach))
    write(tree.center, node, center)
    write(tree.moment, node, total(moment))


@inline_kernel
def _swap(tree: Tree, i: np.uint64, j: np.uint64) -> None:
    point, origin = read(tree.point, i), tree.origin[i]
    write(tree.point, i, read(tree.point, j))
    tree.origin[i] = tree.origin[j]
    write(tree.point, j, point)
    tree.origin[j] = origin


@inline_kernel
def _partition(tree: Tree, node: int) -> np.int64:
    """Moves the points under the node's cut to the front, without a branch; returns their end."""
    axis = widest_axis(read(tree.moment, node))
    cut = coordinate(tree.center, node, axis)
    middle = np.uint64(tree.start[node])
    for i in range(middle, np.uint64(tree.stop[node])):
        under = coordinate(tree.point, i, axis) < cut
        _swap(tree, i, middle)
        middle += np.uint64(under)
    return np.int64(middle)


@inline_kernel
def _round_cut(tree: Tree, node: int, middle: int) -> int:
    """Moves the cut, point by point, to leave a multiple of sixteen before it.

    It crosses no wide gap, since a leaf with points on both sides of one is far from nothing.
    """
    start, stop = np.int64(tree.start[node]), np.int64(tree.stop[node])
    axis = widest_axis(read(tree.moment, node))
    cut = coordinate(tree.center, node, axis)
    whole: Any = min(max((middle - start + LANES // 2) // LANES, 1), (stop - start - 1) // LANES)
    while middle != start + whole * LANES:
        rises = middle < start + whole * LANES
        first, last = (middle, stop) if rises else (start, middle)
        closest, least = first, np.float32(np.inf)
        for i in range(first, last):
            gap = abs(coordinate(tree.point, i, axis) - cut)
            closest, least = (i if gap < least else closest), min(gap, least)
        if not least < 0.5 * tree.radius[node]:
            break
        _swap(tree, np.uint64(closest), np.uint64(middle if rises else middle - 1))
        middle += 1 if rises else -1
    return middle


@lean_kernel
def grow(tree: Tree, root: int, free: int, limit: int, leaf_size: int, leaf_radius: float) -> int:
    """Splits `root`, breadth first, into the nodes from `free` to `limit`; returns their end."""
    node, waiting = root, free
    while node < free:
        _summarize(tree, node)
        tree.child[node] = LEAF
        if tree.mass[node] > leaf_size and tree.radius[node] > leaf_radius and free + 2 <= limit:
            middle = _partition(tree, node)
            if leaf_size >= LANES and tree.mass[node] <= _ROUNDED_UP_TO:
                middle = _round_cut(tree, node, middle)
            if tree.start[node] < middle < tree.stop[node]:
                tree.child[node] = free
                tree.start[free], tree.stop[free] = tree.start[node], middle
                tree.start[free + 1], tree.stop[free + 1] = middle, tree.stop[node]
                free += 2
        node, waiting = waiting, waiting + 1
    return free


@lean_kernel
def draw_regions(
    positions: Column, stride: int, sample: Tree, leaf_size: int, regions: Regions
) -> int:
    """Fills the routing table from every `stride`-th point; returns the number of regions."""
    for i in range(len(sample.origin)):
        write(sample.point, i, read(positions, i * stride))
    sample.start[0], sample.stop[0] = 0, len(sample.origin)
    count = 0
    for node in range(grow(sample, np.int64(0), np.int64(1), len(sample.child), leaf_size, 0.0)):
        axis = widest_axis(read(sample.moment, node))
        regions.axis[node] = axis
        if sample.child[node] == LEAF:
            regions.cut[node], regions.below[node], regions.number[node] = np.inf, node, count
            count += 1
        else:
            regions.cut[node] = coordinate(sample.center, node, axis)
            regions.below[node] = sample.child[node]
    return count


@inline_kernel
def _route(positions: Column, start: int, stop: int, regions: Regions, chunk: int) -> None:
    """Finds and counts the regions of some points. They descend together, to hide the latency."""
    at = regions.of_point
    for first in range(start, stop, _ROUTED_TOGETHER):
        batch = range(np.uint64(first), np.uint64(min(first + _ROUTED_TOGETHER, stop)))
        for i in batch:
            at[i] = 0
        moved = True
        while moved:
            moved = False
            for i in batch:
                node = at[i]
                above = coordinate(positions, i, regions.axis[node]) > regions.cut[node]
                at[i] = regions.below[node] + np.uint32(above)
                moved |= at[i] != node
        for i in batch:
            at[i] = regions.number[at[i]]
            regions.cursor[chunk, at[i]] += 1


@inline_kernel
def _count_up(regions: Regions, count: int, tree: Tree) -> None:
    """Turns counts into the place where each chunk writes its points of each region."""
    placed = 0
    for region in range(count):
        tree.start[region] = placed
        for chunk in range(len(regions.cursor)):
            held = regions.cursor[chunk, region]
            regions.cursor[chunk, region] = placed
            placed += held
        tree.stop[region] = placed


@lean_kernel
def build(
    job: Job,
    positions: Column,
    regions: Regions,
    count: int,
    tree: Tree,
    leaf_size: int,
    leaf_radius: float,
) -> None:
    """Grows the forest, whose roots are the first `count` nodes.

    The phases have chunks, 1, chunks and `count` tasks. The sort is stable, so the number of
    chunks has no effect on the result.
    """
    points, chunks = len(tree.origin), len(regions.cursor)
    phase, task = first_task(job)
    while phase != DONE:
        start, stop = points * task // chunks, points * (task + 1) // chunks
        if phase == ROUTE:
            for region in range(count):
                regions.cursor[task, region] = 0
            _route(positions, start, stop, regions, task)
        elif phase == COUNT_UP:
            _count_up(regions, count, tree)
        elif phase == SORT:
            for i in range(start, stop):
                place = regions.cursor[task, regions.of_point[i]]
                regions.cursor[task, regions.of_point[i]] = place + 1
                write(tree.point, place, read(positions, i))
                tree.origin[place] = i
        else:
            free = count + tree.start[task] // _POINTS_PER_NODE
            limit = count + tree.stop[task] // _POINTS_PER_NODE
            grow(tree, task, free, limit, leaf_size, leaf_radius)
        phase, task = next_task(job)


@lean_kernel
def refit(
    job: Job, positions: Column, tree: Tree, grown: np.ndarray, fine: float, swelling: np.ndarray
) -> None:
    """Follows the points to where they are now. The job has a task for each root.

    Each node keeps its points, and is measured again: an outdated shape costs time, not accuracy.
    `swelling` estimates that time, as each root's extra pairs to sum, given the radii that the
    nodes had when `grown`. Radii under `fine` are all alike.
    """
    phase, root = first_task(job)
    while phase != DONE:
        for i in range(np.uint64(tree.start[root]), np.uint64(tree.stop[root])):
            write(tree.point, i, read(positions, tree.origin[i]))
        node, extra = root, 0.0
        waiting = end = len(swelling) + tree.start[root] // _POINTS_PER_NODE
        while node < end:
            _summarize(tree, node)
            is_leaf = tree.child[node] == LEAF
            widened = max(tree.radius[node], fine) / max(grown[node], fine)
            extra += is_leaf * tree.mass[node] ** 2 * (widened**2 - 1)
            end += 2 * (not is_leaf)
            node, waiting = waiting, waiting + 1
        swelling[root] = extra
        phase, root = next_task(job)
