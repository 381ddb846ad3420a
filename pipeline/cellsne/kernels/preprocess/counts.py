"""Sums over, and selections from, a CSR block of cells by genes.

Sums are kept in float64, which is exact for counts. Indices are cast to unsigned types, which
spares the test for a negative index at every access.
"""

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels.vector.memory import prefetch, read_lanes
from cellsne.kernels.vector.simd import LANES
from cellsne.kernels.vector.simd_indices import append, look_up, nonzero_bits, read_indices
from cellsne.kernels.vector.strips import add_moments

# What `add_gene_sums` keeps of a gene, side by side so that one cache line holds it.
CELLS, TOTAL, WEIGHTED, SQUARES = range(4)
# Counts under this are stored in the spare bits of their gene's index.
CODES = 8
# Entries fetched ahead of their use. The CPU's own prefetcher loses the stream among the gathers.
_AHEAD = 256
# Fewer counts than this, each under it, add up within 32 bits.
_SMALL = 2**16


@inline_kernel
def _fetch_ahead(indices: np.ndarray, data: np.ndarray, k: int) -> None:
    prefetch(indices, k + _AHEAD)
    prefetch(data, k + _AHEAD)


@lean_kernel
def sum_cells(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    marked: np.ndarray,
    totals: np.ndarray,
    marked_totals: np.ndarray,
) -> None:
    """Each cell's sum over all genes, and over those where `marked` (genes,) is 1 and not 0.

    Whole numbers add up alike in any order, so they are first tried as vectors of integers.
    """
    for cell in range(len(indptr) - 1):
        entries = range(np.uint64(indptr[cell]), np.uint64(indptr[cell + 1]))
        counts = marked_counts = np.uint32(0)
        faults = np.uint32(indptr[cell + 1] - indptr[cell] >= _SMALL)
        for k in entries:
            count = np.int32(min(max(data[k], np.float32(0)), np.float32(_SMALL - 1)))
            faults = np.uint32(faults | np.uint32(np.float32(count) != data[k]))
            counts = np.uint32(counts + np.uint32(count))
            marked_counts = np.uint32(marked_counts + (count & -marked[np.uint32(indices[k])]))
        total, marked_total = float(counts), float(marked_counts)
        if faults:
            total = marked_total = 0.0
            for k in entries:
                total += data[k]
                marked_total += data[k] * np.float32(marked[np.uint32(indices[k])])
        totals[cell], marked_totals[cell] = total, marked_total


@lean_kernel
def add_gene_sums(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add 1, x, wx and (wx)² of each entry to `sums` (groups, genes, 4).

    A cell has one weight w and one group. Those of group -1 are skipped.
    """
    for cell in range(len(indptr) - 1):
        if groups[cell] < 0:
            continue
        own, weight, stop = sums[groups[cell]], weights[cell], indptr[cell + 1]
        rest = stop - (stop - indptr[cell]) % LANES
        for k in range(indptr[cell], rest, LANES):
            _fetch_ahead(indices, data, k)
            add_moments(own, indices, k, read_lanes(data, k), weight)
        for k in range(np.uint64(rest), np.uint64(stop)):
            gene, weighted = np.uint32(indices[k]), data[k] * weight
            own[gene, CELLS] += 1
            own[gene, TOTAL] += data[k]
            own[gene, WEIGHTED] += weighted
            own[gene, SQUARES] += weighted * weighted


@lean_kernel
def select(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    cells: np.ndarray,
    numbers: np.ndarray,
    new_indptr: np.ndarray,
    new_indices: np.ndarray,
    new_data: np.ndarray,
) -> None:
    """Copy the rows `cells`. `numbers` has each gene's new place counted from 1, or 0 to drop it.

    Every entry is written and only the wanted ones are stepped past, which needs no branch but
    sixteen spare places in the output.
    """
    stored = new_indptr[0] = 0
    for row in range(len(cells)):
        first, stop = indptr[cells[row]], indptr[cells[row] + 1]
        rest = stop - (stop - first) % LANES
        for k in range(first, rest, LANES):
            _fetch_ahead(indices, data, k)
            found = look_up(numbers, indices, k)
            append(new_indices, stored, found, nonzero_bits(found))
            stored = append(new_data, stored, read_indices(data, k), nonzero_bits(found))
        for k in range(np.uint64(rest), np.uint64(stop)):
            new_indices[np.uint64(stored)] = number = numbers[np.uint32(indices[k])]
            new_data[np.uint64(stored)] = data[k]
            stored += number != 0
        new_indptr[row + 1] = stored
    for k in range(np.uint64(stored)):
        new_indices[k] -= 1


@lean_kernel
def replace_small(
    indptr: np.ndarray,
    data: np.ndarray,
    factors: np.ndarray,
    table: np.ndarray,
    places: np.ndarray,
    others: np.ndarray,
) -> int:
    """Replace each small count by its entry in `table` (cells, counts), and count the others.

    Those are listed, with their places, each multiplied by its cell's factor.
    """
    found, limit = 0, np.float32(table.shape[1])
    for cell in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[cell]), np.uint64(indptr[cell + 1])):
            value = data[k]
            if 0 <= value < limit and np.float32(np.int32(value)) == value:
                data[k] = table[cell, np.uint32(np.int32(value))]
            else:
                places[found], others[found] = k, value * factors[cell]
                found += 1
    return found


@lean_kernel
def encode(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    factors: np.ndarray,
    entries: np.ndarray,
    others: np.ndarray,
) -> int:
    """An entry is its gene, and in its low bits its count if that is small, or else zero.

    Those others are listed, each multiplied by its cell's factor. Returns their number.
    """
    found = np.uint64(0)
    for cell in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[cell]), np.uint64(indptr[cell + 1])):
            whole = np.int32(min(max(data[k], np.float32(0)), np.float32(CODES - 1)))
            code = whole * (np.float32(whole) == data[k])
            entries[k], others[found] = indices[k] * CODES + code, data[k] * factors[cell]
            found += np.uint64(code == 0)
    return int(found)


@lean_kernel
def decode(
    indptr: np.ndarray,
    entries: np.ndarray,
    table: np.ndarray,
    others: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> None:
    """`table` (cells, CODES) has the value of each small count. `others` has a spare place."""
    taken = np.uint64(0)
    for cell in range(len(indptr) - 1):
        values = table[cell]
        for k in range(np.uint64(indptr[cell]), np.uint64(indptr[cell + 1])):
            code = np.uint64(entries[k] % CODES)
            # A count of zero has the value zero, so one of the two terms is.
            data[k] = values[code] + others[taken] * np.float32(code == 0)
            indices[k] = entries[k] // CODES
            taken += np.uint64(code == 0)


@lean_kernel
def hash_cells(indptr: np.ndarray, indices: np.ndarray, bits: np.ndarray, out: np.ndarray) -> None:
    """A sum of products of 32-bit words, which compiles to vector instructions."""
    for cell in range(len(indptr) - 1):
        summed = np.uint64(0)
        for k in range(np.uint64(indptr[cell]), np.uint64(indptr[cell + 1])):
            key = np.uint32(np.uint32(indices[k] + 1) * np.uint32(0x9E3779B1))
            key = np.uint32((key ^ np.uint32(key >> np.uint32(15))) * np.uint32(0x85EBCA6B))
            summed += np.uint64(key) * np.uint64(np.uint32(key ^ bits[k]))
        out[cell] = summed
