"""The rank sums of genes, from the keys that `bands` describes.

The values that small counts can take are few, and are sorted once for all genes. A gene's small
counts are tallied on these levels, so only its other values need sorting.
"""

from typing import NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels._numba_internals import trailing_zeros
from cellsne.kernels.analysis.bands import GROUP_BITS, SIGN

# What is summed of a gene in a group of cells.
RANKS, TOTAL, EXPRESSING = range(3)


class Tally(NamedTuple):
    """Of each level. The first is zero, and the last is infinite."""

    values: np.ndarray
    counts: np.ndarray  # and then twice its rank; all zero between genes
    marks: np.ndarray  # a bit for each that is in use; all zero between genes
    used: np.ndarray  # a list of those


@inline_kernel
def _count(tally: Tally, level: np.uint64, count: int) -> None:
    tally.counts[level] += count
    tally.marks[level >> np.uint64(6)] |= np.uint64(1) << (level & np.uint64(63))


@inline_kernel
def _add(sums: np.ndarray, key: np.uint64, rank: int, value: float) -> None:
    at = np.uint64(3) * (key & np.uint64((1 << GROUP_BITS) - 1))
    sums[at + np.uint64(RANKS)] += rank
    sums[at + np.uint64(TOTAL)] += value
    sums[at + np.uint64(EXPRESSING)] += 1


@inline_kernel
def _value(others: np.ndarray, place: int) -> np.float32:
    """After the last comes NaN, which no comparison passes."""
    if place == len(others):
        return np.float32(np.nan)
    ordered = np.uint32(others[place] >> np.uint64(32))
    return np.uint32(ordered ^ SIGN if ordered & SIGN else ~ordered).view(np.float32)


@inline_kernel
def _merge(tally: Tally, others: np.ndarray, sums: np.ndarray) -> int:
    """Ranks the levels in use, and ranks and adds the others. Returns how many are in use."""
    used = below = first = 0
    upcoming = _value(others, first)
    for word in range(np.uint64(len(tally.marks))):
        bits, tally.marks[word] = tally.marks[word], 0
        while bits:
            bit = np.uint64(trailing_zeros(bits))  # type: ignore[call-arg]
            level, bits = np.uint64(word) * np.uint64(64) + bit, bits & (bits - np.uint64(1))
            value, tied = tally.values[level], np.int64(tally.counts[level])
            while upcoming <= value:
                last = first + 1
                while _value(others, last) == upcoming:
                    last += 1
                run = last - first + (tied if upcoming == value else 0)
                for key in others[first:last]:
                    _add(sums, key, 2 * below + run, upcoming)
                below, tied = (below, run) if upcoming == value else (below + run, tied)
                first, upcoming = last, _value(others, last)
            tally.counts[level], tally.used[np.uint64(used)] = 2 * below + tied, level
            below, used = below + tied, used + 1
    return used


@lean_kernel
def sum_ranks(
    small: np.ndarray, others: np.ndarray, cells: int, tally: Tally, sums: np.ndarray
) -> None:
    """Fills one gene's `sums` (groups × 3). `others` is sorted.

    Ties share their mean rank. Ranks are counted from that of zero, so zeros need no visit.
    """
    shift = np.uint64(GROUP_BITS)
    if len(small) < len(tally.values) // 2:
        for e in range(np.uint64(len(small))):
            _count(tally, np.uint64(small[e]) >> shift, 1)
    else:
        # Most levels are met many times, so they are marked afterwards.
        for e in range(np.uint64(len(small))):
            tally.counts[np.uint64(small[e]) >> shift] += 1
        for level in range(np.uint64(len(tally.values))):
            is_used = np.uint64(tally.counts[level] != 0)
            tally.marks[level >> np.uint64(6)] |= is_used << (level & np.uint64(63))
    _count(tally, np.uint64(0), cells - len(small) - len(others))
    _count(tally, np.uint64(len(tally.values) - 1), 0)
    used = _merge(tally, others, sums)
    for e in range(np.uint64(len(small))):
        key = np.uint64(small[e])
        _add(sums, key, tally.counts[key >> shift], tally.values[key >> shift])
    for at in range(0, len(sums), 3):
        sums[at + RANKS] = (sums[at + RANKS] - tally.counts[0] * sums[at + EXPRESSING]) / 2
    for level in tally.used[:used]:
        tally.counts[level] = 0
