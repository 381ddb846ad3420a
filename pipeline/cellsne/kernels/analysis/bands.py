"""Blocks of cells dealt into bands of genes, and a band turned gene by gene.

Most counts are small, and a cell's value for each follows from its depth. So an entry is 16 bits:
the low bits of its gene, and its count if that is under `SMALL`. Zero in place of the count says
that the value is the next of the band's `others`.
"""

from typing import NamedTuple

import numpy as np

from cellsne.kernels._jit import lean_kernel

COUNT_BITS = 3
SMALL = 1 << COUNT_BITS
MOST_GENES = 1 << (16 - COUNT_BITS)
GROUP_BITS = 12
SIGN = np.uint32(1 << 31)


class Keys(NamedTuple):
    """A band, gene by gene. Each key has its cell's group in the lowest `GROUP_BITS`."""

    small: np.ndarray  # uint32: above that, the level of a small count
    others: np.ndarray  # uint64: in the upper half, a value's bits, made to sort as it does
    small_ends: np.ndarray  # of each gene, so far
    other_ends: np.ndarray


@lean_kernel
def encode(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    has_small: np.ndarray,
    band_of: np.ndarray,
    entries: np.ndarray,
    ends: np.ndarray,
    others: np.ndarray,
) -> None:
    """Fills the `entries` of these rows, and adds up each gene's `others`.

    `ends` (rows, bands) gets where in a row each band ends, unless the row has nothing of it.
    """
    for place in range(len(rows)):
        first, last = np.uint64(indptr[rows[place]]), np.uint64(indptr[rows[place] + 1])
        limit, own = np.float32(SMALL * has_small[place]), ends[place]
        for e in range(first, last):
            count = np.int32(
                data[e] if (data[e] > np.float32(0)) & (data[e] < limit) else np.float32(0)
            )
            count = count if np.float32(count) == data[e] else np.int32(0)
            entries[e] = (indices[e] << COUNT_BITS) | count
        for e in range(first, last):
            gene = np.uint32(indices[e])
            own[band_of[gene]] = e + np.uint64(1) - first
            if not entries[e] & (SMALL - 1):
                others[gene] += 1


@lean_kernel
def deal(
    entries: np.ndarray,
    data: np.ndarray,
    firsts: np.ndarray,
    lengths: np.ndarray,
    factors: np.ndarray,
    cursor: np.ndarray,
    dealt: np.ndarray,
    others: np.ndarray,
) -> None:
    """Copies rows that begin at `firsts`, and have `lengths` (rows, bands), to their bands.

    `cursor` (bands, 2) is where a band's next entry, and its next other, are to go. Others are
    multiplied by their row's factor.
    """
    for row in range(len(firsts)):
        first = np.uint64(firsts[row])
        for band in range(len(cursor)):
            at, length = np.uint64(cursor[band, 0]), np.uint64(lengths[row, band])
            for e in range(length):
                dealt[at + e] = entry = entries[first + e]
                if not entry & (SMALL - 1):
                    others[cursor[band, 1]] = data[first + e] * factors[row]
                    cursor[band, 1] += 1
            cursor[band, 0], first = at + length, first + length


@lean_kernel
def transpose(
    entries: np.ndarray,
    lengths: np.ndarray,
    others: np.ndarray,
    depths: np.ndarray,
    groups: np.ndarray,
    level_of: np.ndarray,
    first_gene: int,
    keys: Keys,
) -> None:
    """Appends some cells of a band to its keys. `others` is float32, seen as uint32."""
    # The genes' lengths were counted in an earlier pass, and the input may have changed since.
    last_key, first, other = np.uint64(len(keys.small) - 1), np.uint64(0), 0
    for cell in range(len(lengths)):
        levels, group = level_of[depths[cell]], np.uint64(groups[cell])
        last = first + np.uint64(lengths[cell])
        for e in range(first, last):
            gene = np.uint64(((entries[e] >> COUNT_BITS) - first_gene) & (MOST_GENES - 1))
            count = np.uint64(entries[e] & (SMALL - 1))
            if count:
                at = keys.small_ends[gene]
                keys.small_ends[gene] = at + np.uint64(1)
                keys.small[min(at, last_key)] = (levels[count] << np.uint64(GROUP_BITS)) | group
            else:
                bits = others[other]
                other += 1
                ordered = np.uint32(~bits) if bits & SIGN else np.uint32(bits | SIGN)
                keys.others[keys.other_ends[gene]] = (np.uint64(ordered) << np.uint64(32)) | group
                keys.other_ends[gene] += np.uint64(1)
        first = last
