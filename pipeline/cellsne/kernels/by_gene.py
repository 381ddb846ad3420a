"""Blocks of cells turned gene by gene, and the rank sums that are taken from them.

Most counts are small, and a cell's value for each is known from its depth. So an entry is 16 bits:
its cell, and its count if that is under `SMALL`. Zero in place of the count says that the value
is the next of the gene's `others`.
"""

import numpy as np

from cellsne.kernels._jit import lean_kernel

COUNT_BITS = 3
SMALL = 1 << COUNT_BITS
MOST_CELLS = 1 << (16 - COUNT_BITS)
# What `sum_ranks` keeps of a gene in a group of cells.
RANKS, TOTAL, EXPRESSING = range(3)
SIGN = np.uint32(1 << 31)


@lean_kernel
def count_entries(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, rows: np.ndarray, lengths: np.ndarray
) -> None:
    """Adds each gene's entries in these rows, and its others, to `lengths` (genes, 2)."""
    for row in rows:
        for e in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            gene = np.uint32(indices[e])
            lengths[gene, 0] += 1
            lengths[gene, 1] += (data[e] < 1) | (data[e] >= SMALL) | (data[e] != np.floor(data[e]))


@lean_kernel
def scatter_entries(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    first_cell: int,
    cursor: np.ndarray,
    entries: np.ndarray,
    others: np.ndarray,
    other_cells: np.ndarray,
) -> None:
    """`cursor` (genes, 2) is where each gene's next entry, and its next other, are to go."""
    for place in range(len(rows)):
        cell = first_cell + place
        for e in range(np.uint64(indptr[rows[place]]), np.uint64(indptr[rows[place] + 1])):
            gene, value, count = np.uint32(indices[e]), data[e], 0
            if (value < 1) | (value >= SMALL) | (value != np.floor(value)):
                others[cursor[gene, 1]], other_cells[cursor[gene, 1]] = value, cell
                cursor[gene, 1] += 1
            else:
                count = int(value)
            entries[np.uint64(cursor[gene, 0])] = (cell << COUNT_BITS) | count
            cursor[gene, 0] += 1


@lean_kernel
def gather_keys(
    starts: np.ndarray,
    entries: np.ndarray,
    small: np.ndarray,
    others: np.ndarray,
    groups: np.ndarray,
    cursor: np.ndarray,
    keys: np.ndarray,
) -> None:
    """Appends to each gene's keys: a value's bits, made to sort as it does, above its cell's group.

    `small` and `others` are float32 seen as uint32.
    """
    other = 0
    for gene in range(len(cursor)):
        at = np.uint64(cursor[gene])
        for e in range(np.uint64(starts[gene]), np.uint64(starts[gene + 1])):
            entry = np.uint64(entries[e])
            bits = small[entry]
            if entry % np.uint64(SMALL) == 0:
                bits = others[other]
                other += 1
            ordered = np.uint32(~bits) if bits & SIGN else np.uint32(bits | SIGN)
            group = groups[entry >> np.uint64(COUNT_BITS)]
            keys[at] = (np.uint64(ordered) << np.uint64(32)) | np.uint64(group)
            at += np.uint64(1)
        cursor[gene] = at


@lean_kernel
def sum_ranks(keys: np.ndarray, cells: int, sums: np.ndarray) -> None:
    """Adds one gene's sorted keys to `sums` (groups, 3).

    Ties share their mean rank. Ranks are counted from that of zero, so zeros need no visit.
    """
    count, zeros, half = len(keys), cells - len(keys), np.uint64(32)
    negative = 0
    while negative < count and keys[negative] >> half < SIGN:
        negative += 1
    first = 0
    while first < count:
        ordered, last = np.uint32(keys[first] >> half), first + 1
        while last < count and keys[np.uint64(last)] >> half == ordered:
            last += 1
        bits = np.uint32(ordered ^ SIGN) if first >= negative else np.uint32(~ordered)
        value = np.uint32(bits).view(np.float32)
        rank = (first + last + (zeros if first >= negative else -zeros)) / 2 - negative
        for e in range(np.uint64(first), np.uint64(last)):
            group = np.uint32(keys[e])
            sums[group, RANKS] += rank
            sums[group, TOTAL] += value
            sums[group, EXPRESSING] += 1
        first = last
