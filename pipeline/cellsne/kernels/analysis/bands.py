"""A slab of cells turned gene by gene, and a band of genes collected from all the slabs.

Most counts are small, and a cell's value for each follows from its depth. So an entry is 16 bits:
its cell's place in the slab, and its count if that is under `SMALL`. A gene's other entries come
after those, with zero for the count, and have their values in `others`.
"""

from typing import NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel

COUNT_BITS = 3
SMALL = 1 << COUNT_BITS
# An entry has room for four times as many, but the entries of these stay in the cache.
SLAB_CELLS = 2048
GROUP_BITS = 12
SIGN = np.uint32(1 << 31)
_ONE = np.uint64(1)


class Cells(NamedTuple):
    """A slab: some rows of a CSR block."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    rows: np.ndarray
    has_small: np.ndarray  # of each: whether its depth gives the values of its small counts


class Layout(NamedTuple):
    """Where the entries of some slabs go: by band, then by slab, and then by gene."""

    first: np.ndarray  # (bands + 1, 3): of each band in `lengths`, the entries and the others
    lengths: np.ndarray  # (slabs × genes, 2), in that order
    cursors: np.ndarray  # (slabs, genes × 2): where a gene's small and its other entries begin
    other_cursors: np.ndarray  # (slabs, genes): where its other values begin


class Keys(NamedTuple):
    """A band, gene by gene. Each key has its cell's group in the lowest `GROUP_BITS`."""

    small: np.ndarray  # uint32: above that, the level of a small count
    others: np.ndarray  # uint64: in the upper half, a value's bits, made to sort as it does
    small_ends: np.ndarray  # of each gene, so far
    other_ends: np.ndarray


@inline_kernel
def _encode(cells: Cells, place: int, codes: np.ndarray) -> np.uint64:
    """Gives each entry of a row the code 2 × gene + is other, above its small count."""
    first = np.uint64(cells.indptr[cells.rows[place]])
    length = np.uint64(cells.indptr[cells.rows[place] + 1]) - first
    limit = np.float32(SMALL * cells.has_small[place])
    for e in range(length):
        value = cells.data[first + e]
        count = np.int32(value if (value > np.float32(0)) & (value < limit) else np.float32(0))
        count = count if np.float32(count) == value else np.int32(0)
        codes[e] = (2 * cells.indices[first + e] + (count == 0)) << COUNT_BITS | count
    return length


@lean_kernel
def count_entries(cells: Cells, codes: np.ndarray, lengths: np.ndarray) -> None:
    """Adds to `lengths` (genes × 2) each gene's small and other entries. `codes` is scratch."""
    for place in range(len(cells.rows)):
        for e in range(_encode(cells, place, codes)):
            lengths[np.uint64(codes[e]) >> np.uint64(COUNT_BITS)] += 1


@lean_kernel
def lay_out(lengths: np.ndarray, first_gene: np.ndarray, out: Layout) -> None:
    """`lengths` is (slabs, genes, 2), and `first_gene` bounds the bands."""
    run = entry = other = 0
    for band in range(len(first_gene) - 1):
        for slab in range(len(lengths)):
            for gene in range(first_gene[band], first_gene[band + 1]):
                small, others = np.int64(lengths[slab, gene, 0]), np.int64(lengths[slab, gene, 1])
                out.lengths[run, 0], out.lengths[run, 1] = small, others
                out.cursors[slab, 2 * gene], out.cursors[slab, 2 * gene + 1] = entry, entry + small
                out.other_cursors[slab, gene] = other
                run, entry, other = run + 1, entry + int(small + others), other + int(others)
        out.first[band + 1, 0], out.first[band + 1, 1], out.first[band + 1, 2] = run, entry, other


@lean_kernel
def deal(
    cells: Cells,
    factors: np.ndarray,
    codes: np.ndarray,
    cursor: np.ndarray,
    other_cursor: np.ndarray,
    entries: np.ndarray,
    others: np.ndarray,
) -> None:
    """The cursors say where a gene's next entries, and its next other value, are to go.

    Other values are multiplied by their row's factor.
    """
    for place in range(len(cells.rows)):
        cell, listed = np.uint64(place << COUNT_BITS), np.uint64(0)
        for e in range(_encode(cells, place, codes)):
            code = np.uint64(codes[e])
            run = code >> np.uint64(COUNT_BITS)
            at = np.uint64(cursor[run])
            entries[at], cursor[run] = cell | code & np.uint64(SMALL - 1), at + _ONE
            # Listing the others spares a branch that would often be mispredicted.
            codes[listed] = e
            listed += run & _ONE
        first = np.uint64(cells.indptr[cells.rows[place]])
        for n in range(listed):
            entry = first + np.uint64(codes[n])
            gene = np.uint32(cells.indices[entry])
            others[other_cursor[gene]] = cells.data[entry] * factors[place]
            other_cursor[gene] += 1


@lean_kernel
def append_keys(
    lengths: np.ndarray,
    entries: np.ndarray,
    others: np.ndarray,
    first_cell: np.ndarray,
    depths: np.ndarray,
    groups: np.ndarray,
    level_of: np.ndarray,
    keys: Keys,
) -> None:
    """Appends some slabs' part of a band. `lengths` is (slabs, genes, 2)."""
    first, other, shift = np.uint64(0), np.uint64(0), np.uint64(COUNT_BITS)
    other_bits = others.view(np.uint32)
    for slab in range(len(lengths)):
        depth_of, group_of = depths[first_cell[slab] :], groups[first_cell[slab] :]
        for gene in range(lengths.shape[1]):
            at, length = keys.small_ends[gene], np.uint64(lengths[slab, gene, 0])
            for e in range(length):
                entry = np.uint64(entries[first + e])
                level = level_of[entry & np.uint64(SMALL - 1), depth_of[entry >> shift]]
                keys.small[at + e] = level << GROUP_BITS | group_of[entry >> shift]
            keys.small_ends[gene], first = at + length, first + length
            at, length = keys.other_ends[gene], np.uint64(lengths[slab, gene, 1])
            for e in range(length):
                bits, cell = other_bits[other + e], np.uint64(entries[first + e]) >> shift
                ordered = np.uint32(~bits) if bits & SIGN else np.uint32(bits | SIGN)
                keys.others[at + e] = np.uint64(ordered) << np.uint64(32) | group_of[cell]
            keys.other_ends[gene], first, other = at + length, first + length, other + length
