"""The transformed values of every gene, stored gene by gene within chunks of cells."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from cellsne.kernels import by_gene as kernels
from cellsne.preprocess.expression import Transform
from cellsne.preprocess.sums import cell_sums, kernel_arrays
from cellsne.readers.sparse import Csr
from cellsne.records import Record


class GeneChunk(Record):
    """At most `kernels.MOST_CELLS` cells, in the form that `kernels.by_gene` describes."""

    starts: np.ndarray  # (genes + 1, 2): where each gene's entries, and its others, begin
    entries: np.ndarray
    others: np.ndarray
    small: np.ndarray  # (cells, SMALL): each cell's value for each small count


def transpose(
    blocks: Sequence[tuple[Csr, np.ndarray]], transform: Transform, depth_genes: np.ndarray
) -> GeneChunk:
    """From blocks of counts, each with the mask of its kept cells."""
    kept = [(*kernel_arrays(counts), np.flatnonzero(keep)) for counts, keep in blocks]
    starts = np.zeros((len(depth_genes) + 1, 2), np.int64)
    for block in kept:
        kernels.count_entries(*block, starts[1:])
    np.cumsum(starts, axis=0, out=starts)
    entries, others = np.empty(starts[-1, 0], np.uint16), np.empty(starts[-1, 1], np.float32)
    other_cells, cursor, first = np.empty(len(others), np.uint16), starts[:-1].copy(), 0
    for block in kept:
        kernels.scatter_entries(*block, first, cursor, entries, others, other_cells)
        first += len(block[-1])
    depths = np.concatenate([cell_sums(counts, depth_genes)[1][keep] for counts, keep in blocks])
    factors = transform.factors(depths)
    return GeneChunk(
        starts=starts,
        entries=entries,
        others=transform.of_scaled(others * factors[other_cells]),
        small=transform.of_scaled(np.arange(kernels.SMALL) * factors[:, None]),
    )


def sorted_genes(
    chunks: Sequence[GeneChunk], genes: range, lengths: np.ndarray, groups: np.ndarray
) -> Iterator[np.ndarray]:
    """For each gene, the keys of its `lengths` non-zero values, in rising order."""
    ends = np.cumsum(lengths)
    keys, cursor, first = np.empty(ends[-1], np.uint64), ends - lengths, 0
    for chunk in chunks:
        starts, small = chunk.rows(genes.start, genes.stop + 1).starts, chunk.small
        of_entries, of_others = starts[[0, -1]].T.tolist()
        if of_entries[0] < of_entries[1]:
            kernels.gather_keys(
                starts[:, 0] - starts[0, 0],
                np.array(chunk.rows(*of_entries).entries),
                np.array(small).ravel().view(np.uint32),
                np.array(chunk.rows(*of_others).others).view(np.uint32),
                groups[first : first + len(small)],
                cursor,
                keys,
            )
        first += len(small)
    for start, stop in pairwise([0, *ends.tolist()]):
        keys[start:stop].sort()
        yield keys[start:stop]
