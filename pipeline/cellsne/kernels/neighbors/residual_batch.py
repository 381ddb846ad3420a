"""Batches of candidates, and the distances of each side's cells from the other side's centres.

Groups are loaded a batch at a time, so that a group of queries is fetched from memory once for many
groups of candidates, and each tile of cells serves four centres at once.
"""

from typing import Any, NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel
from cellsne.kernels.neighbors.residual_codes import Codes
from cellsne.kernels.vector.memory import prefetch, read, read_lanes, write, write_lanes
from cellsne.kernels.vector.simd import LANES, multiply_add, spread
from cellsne.kernels.vector.tiles import COLUMNS, aligned_zeros, four_starts, write_tile

# A batch has at most so many groups and, unless one group is larger, cells.
_GROUPS, _CELLS = 24, 8192


class Candidates(NamedTuple):
    """Consecutive groups."""

    rows: np.ndarray
    first_row: np.ndarray
    center: np.ndarray
    codes: Codes
    offset: int  # the index of the first


class Centers(NamedTuple):
    """A list of centres, from which `from_centers` measures."""

    number: np.ndarray
    slot: np.ndarray  # the row of the table that each one's distances go to
    tile: np.ndarray
    counting: np.ndarray  # 0, 1, 2, ...


class Batch(NamedTuple):
    group: np.ndarray
    start: np.ndarray  # where each group's cells begin
    # Each row starts a cache line.
    rows: np.ndarray
    words: np.ndarray  # their bits alone are moved
    squared: np.ndarray
    # Squared distances from the other side's centres: (queries' groups, the batch's cells), and
    # (the batch's groups, one group's queries).
    of_candidates: np.ndarray
    of_queries: np.ndarray


def new_batch(size: int, query_groups: int, width: int) -> tuple[Batch, Centers]:
    """`size` is a multiple of sixteen, and exceeds the largest group by sixteen at least."""
    cells, words = max(size, _CELLS) + LANES, -(-width // 4)
    batch = Batch(
        group=np.zeros(_GROUPS, np.int64),
        start=np.zeros(_GROUPS + 1, np.int64),
        rows=aligned_zeros((cells, width + -width % LANES), np.float32),
        words=aligned_zeros((cells, words + -words % COLUMNS), np.float32),
        squared=np.zeros(cells, np.float32),
        of_candidates=aligned_zeros((query_groups, cells), np.float32),
        of_queries=aligned_zeros((_GROUPS, size), np.float32),
    )
    number, slot = np.zeros((2, max(query_groups, _GROUPS) + 4), np.uint32)
    tile = aligned_zeros((width + COLUMNS, LANES), np.float32)
    return batch, Centers(number, slot, tile, np.arange(size, dtype=np.uint32))


@inline_kernel
def _copy_rows(source: np.ndarray, first: int, count: int, target: np.ndarray, start: int) -> None:
    width, padded = source.shape[1], target.shape[1]
    for row in range(count):
        for axis in range(width):
            write(target, (start + row) * padded + axis, read(source, (first + row) * width + axis))


@inline_kernel
def _four_distances(
    tile: np.ndarray, centers: np.ndarray, starts: tuple, first: int, rows: np.ndarray, ahead: int
) -> tuple:
    """From four centres to a tile's cells, over every second axis from the `first`.

    Meanwhile `rows` is fetched from `ahead` on.
    """
    a = b = c = d = spread(0.0)
    for axis in range(first, centers.shape[1], 2):
        prefetch(rows, ahead + axis * LANES)
        values = read_lanes(tile, axis * LANES)
        gap = values - read(centers, starts[0] + axis)
        a = multiply_add(gap, gap, a)
        gap = values - read(centers, starts[1] + axis)
        b = multiply_add(gap, gap, b)
        gap = values - read(centers, starts[2] + axis)
        c = multiply_add(gap, gap, c)
        gap = values - read(centers, starts[3] + axis)
        d = multiply_add(gap, gap, d)
    return a, b, c, d


@inline_kernel
def from_centers(
    rows: np.ndarray, centers: np.ndarray, listed: Centers, count: int, table: Any, start: int
) -> None:
    """Squared distances of `rows` from the first `count` listed centres, and infinity after them.

    They go to `table`, from its column `start`. `rows` is a view with fifteen more rows behind it.
    """
    (number, slot, tile, counting), width, stride = listed, centers.shape[1], table.shape[1]
    for n in range(count, count + 4):
        number[n], slot[n] = number[0], slot[0]
    for at in range(0, len(rows), LANES):
        write_tile(tile, np.int64(0), rows, width, counting, at)
        ahead = (at + LANES) * rows.shape[1]
        for n in range(0, count, 4):
            starts, slots = four_starts(number, n, width), four_starts(slot, n, stride)
            even = _four_distances(tile, centers, starts, np.int64(0), rows, ahead)
            odd = _four_distances(tile, centers, starts, np.int64(1), rows, ahead)
            for q in range(4):
                write_lanes(table, slots[q] + start + at, even[q] + odd[q])
            ahead += width * LANES * (n == 0)
    for n in range(count):
        write_lanes(table, slot[n] * stride + start + len(rows), spread(np.inf))


@inline_kernel
def load(
    batch: Batch, candidates: Candidates, group: int, visits: Any, centers: Any, listed: Centers
) -> tuple[int, int]:
    """Fills the batch with visited groups from `group` on. Returns how many, and the next group."""
    loaded = np.int64(0)
    while group < len(visits) and loaded < _GROUPS:
        first, start, visitors = candidates.first_row[group], batch.start[loaded], np.int64(0)
        count = candidates.first_row[group + 1] - first
        if start + count + LANES > len(batch.rows):
            break
        for own in range(visits.shape[1]):
            listed.number[visitors] = listed.slot[visitors] = own
            visitors += visits[group, own]
        if visitors:
            _copy_rows(candidates.rows, first, count, batch.rows, start)
            _copy_rows(candidates.codes.words, first, count, batch.words, start)
            for at in range(count):
                write(batch.squared, start + at, read(candidates.codes.squared, first + at))
            rows = batch.rows[start : start + count]
            from_centers(rows, centers, listed, visitors, batch.of_candidates, start)
            batch.group[loaded] = group
            loaded += 1
            batch.start[loaded] = start + count + -count % LANES
        group += 1
    return int(loaded), group
