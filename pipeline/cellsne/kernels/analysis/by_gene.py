"""Values by gene, in rising order, from which any two sets of cells are ranked in one pass."""

import numpy as np

from cellsne.kernels._jit import lean_kernel
from cellsne.kernels.analysis.rank_sums import EXPRESSING, RANKS, TOTAL


@lean_kernel
def gather(
    keys: np.ndarray, lengths: np.ndarray, cursors: np.ndarray, gathered: np.ndarray
) -> None:
    """Moves `keys`, which go chunk by chunk and then gene by gene, to each gene's own place.

    `lengths` is (chunks, genes), and `cursors` says where each gene goes on in `gathered`.
    """
    source = np.uint64(0)
    for chunk in range(lengths.shape[0]):
        for gene in range(lengths.shape[1]):
            target, length = np.uint64(cursors[gene]), np.uint64(lengths[chunk, gene])
            for step in range(length):
                gathered[target + step] = keys[source + step]
            cursors[gene] += lengths[chunk, gene]
            source += length


@lean_kernel
def sum_two_sides(
    starts: np.ndarray,
    cells: np.ndarray,
    values: np.ndarray,
    ties: np.ndarray,
    sides: np.ndarray,
    sizes: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fills `sums` (2, genes, 3) for the cells whose side is 1, and for those whose side is 2.

    Gene g has the cells from `starts[g, 0]`. The next `ties[v]` of them share `values[v]`, for each
    v from `starts[g, 1]`. Ties share their mean rank among the cells of both sides.
    """
    count = sizes[0] + sizes[1]
    for gene in range(len(starts) - 1):
        entry = np.uint64(starts[gene, 0])
        seen = seen_own = negative = negative_own = twice_ranks = 0
        total_own = total_other = 0.0
        for level in range(np.uint64(starts[gene, 1]), np.uint64(starts[gene + 1, 1])):
            own = other = 0
            for at in range(entry, entry + np.uint64(ties[level])):
                side = sides[cells[at]]
                own += side & 1
                other += side >> 1
            entry += np.uint64(ties[level])
            twice_ranks += own * (2 * seen + own + other + 1)
            seen, seen_own = seen + own + other, seen_own + own
            total_own += own * np.float64(values[level])
            total_other += other * np.float64(values[level])
            if values[level] < 0:
                negative, negative_own = seen, seen_own
        # The zeros rank between the negative values and the positive.
        zeros = count - seen
        twice_ranks += 2 * (seen_own - negative_own) * zeros
        twice_ranks += (sizes[0] - seen_own) * (2 * negative + zeros + 1)
        sums[0, gene, RANKS] = twice_ranks / 2
        sums[1, gene, RANKS] = (count * (count + 1) - twice_ranks) / 2
        sums[0, gene, TOTAL], sums[1, gene, TOTAL] = total_own, total_other
        sums[0, gene, EXPRESSING], sums[1, gene, EXPRESSING] = seen_own, seen - seen_own
