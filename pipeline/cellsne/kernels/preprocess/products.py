"""Products of a CSR block of cells by genes, whose rows have sorted indices.

Every sum runs over the cells, or the genes, in their order, however the work is laid out.
"""

from typing import NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels.vector.strips import STRIP, add_scaled, read_strip, write_strip
from cellsne.kernels.vector.tiles import aligned_zeros


class SplitGram(NamedTuple):
    """The lower half of XᵀX, with the genes renumbered so that the common ones come first.

    Their columns are multiplied as dense ones. The rare genes keep their order among themselves.
    """

    place: np.ndarray  # uint32: of each gene
    common: int
    strips: np.ndarray  # (strips, genes, STRIP), flat: the columns of the common genes
    triangle: np.ndarray  # the rare genes among themselves, packed row after row


class GramScratch(NamedTuple):
    # The entries by gene: where each gene's end, and for each its cell, its value and, if it is
    # rare, its place among the rare entries.
    ends: np.ndarray
    cell: np.ndarray
    value: np.ndarray
    own: np.ndarray
    # The rare entries by cell.
    first_rare: np.ndarray
    rare_gene: np.ndarray
    rare_value: np.ndarray
    panel: np.ndarray  # (cells, STRIP), zero between uses


def new_gram_scratch(cells: int, genes: int, entries: int) -> GramScratch:
    cell, own, rare_gene = np.empty((3, entries + 1), np.uint32)
    value, rare_value = np.empty((2, entries + 1))
    ends, first_rare = np.zeros(genes + 1, np.uint64), np.empty(cells, np.uint32)
    panel = aligned_zeros((cells, STRIP), float)
    return GramScratch(ends, cell, value, own, first_rare, rare_gene, rare_value, panel)


@inline_kernel
def _sort_by_gene(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, gram: SplitGram, scratch: GramScratch
) -> None:
    ends, rare = scratch.ends, np.uint64(0)
    for k in range(len(indices)):
        ends[gram.place[np.uint32(indices[k])] + np.uint32(1)] += 1
    for gene in range(1, len(ends)):
        ends[gene] += ends[gene - 1]
    for cell in range(len(indptr) - 1):
        scratch.first_rare[cell] = rare
        for k in range(np.uint64(indptr[cell]), np.uint64(indptr[cell + 1])):
            gene = gram.place[np.uint32(indices[k])]
            at = ends[gene]
            ends[gene] = at + np.uint64(1)
            scratch.cell[at], scratch.value[at], scratch.own[at] = cell, data[k], rare
            scratch.rare_gene[rare], scratch.rare_value[rare] = gene - gram.common, data[k]
            rare += np.uint64(gene >= gram.common)


@inline_kernel
def _entries_of(ends: np.ndarray, gene: int) -> range:
    return range(ends[gene - 1] if gene else np.uint64(0), ends[gene])


@lean_kernel
def add_gram(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, gram: SplitGram, scratch: GramScratch
) -> None:
    """The entries are sorted by gene, so that each row is finished while it is in a near cache."""
    _sort_by_gene(indptr, indices, data, gram, scratch)
    genes, panel, ends = len(gram.place), scratch.panel, scratch.ends
    for strip in range(-(-gram.common // STRIP)):
        columns = range(strip * STRIP, min((strip + 1) * STRIP, gram.common))
        for gene in columns:
            for at in _entries_of(ends, gene):
                panel[scratch.cell[at], gene % STRIP] = scratch.value[at]
        for gene in range(strip * STRIP, genes):
            sums = read_strip(gram.strips, (strip * genes + gene) * STRIP)
            for at in _entries_of(ends, gene):
                sums = add_scaled(
                    sums, scratch.value[at], read_strip(panel, scratch.cell[at] * STRIP)
                )
            write_strip(gram.strips, (strip * genes + gene) * STRIP, sums)
        panel[:] = 0
    for gene in range(genes - gram.common):
        row = gram.triangle[gene * (gene + 1) // 2 :]
        for at in _entries_of(ends, gram.common + gene):
            value, first = scratch.value[at], np.uint64(scratch.first_rare[scratch.cell[at]])
            for k in range(first, np.uint64(scratch.own[at]) + np.uint64(1)):
                row[scratch.rare_gene[k]] += value * scratch.rare_value[k]


@lean_kernel
def copy_gram(gram: SplitGram, triangle: np.ndarray, is_back: bool) -> None:
    """From the packed lower half in the genes' own order or, if `is_back`, to it."""
    at, genes = 0, len(gram.place)
    for i in range(genes):
        for j in range(i + 1):
            a, b = np.int64(gram.place[i]), np.int64(gram.place[j])
            row, column = max(a, b), min(a, b)
            if column < gram.common:
                held, place = gram.strips, (column // STRIP * genes + row) * STRIP + column % STRIP
            else:
                row, column = row - gram.common, column - gram.common
                held, place = gram.triangle, row * (row + 1) // 2 + column
            if is_back:
                triangle[at] = held[place]
            else:
                held[place] = triangle[at]
            at += 1


@lean_kernel
def unpack_covariance(triangle: np.ndarray, mean: np.ndarray, cells: int, out: np.ndarray) -> None:
    """The whole covariance matrix, from the packed XᵀX of `add_gram`."""
    for i in range(len(mean)):
        row = triangle[i * (i + 1) // 2 :]
        for j in range(i + 1):
            out[i, j] = out[j, i] = (row[j] - cells * mean[i] * mean[j]) / (cells - 1)


@lean_kernel
def add_product(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, loadings: np.ndarray, out: np.ndarray
) -> None:
    """Add X @ `loadings` to `out`, one strip of the components: (genes, STRIP), (cells, STRIP)."""
    for cell in range(len(indptr) - 1):
        scores = read_strip(out, cell * STRIP)
        for k in range(np.uint64(indptr[cell]), np.uint64(indptr[cell + 1])):
            scores = add_scaled(scores, data[k], read_strip(loadings, indices[k] * STRIP))
        write_strip(out, cell * STRIP, scores)
