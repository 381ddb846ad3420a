"""The input as the filters left it, for the tasks that read it again."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cellsne.core.records import OPTIONAL, Record
from cellsne.core.sparse import Csr
from cellsne.preprocess.expression import Transform, no_cells
from cellsne.preprocess.sums import cell_sums
from cellsne.readers.source import Source
from cellsne.stages.filter import Filtered


class Batches(Record):
    # The batch of each kept cell, numbered in the order of the names, and the batches' sizes.
    labels: np.ndarray
    all_sizes: np.ndarray
    # The same for each cell of the input, counting only batches large enough to choose genes in.
    # Any other cell has -1.
    codes: np.ndarray
    sizes: np.ndarray
    # With several keys a batch is a combination of their values, and these are (keys, kept cells).
    factors: np.ndarray = OPTIONAL


@dataclass(frozen=True)
class FilteredCounts:
    source: Source
    filtered: Filtered
    batches: Batches | None = None
    # A mask of the kept genes that may not be chosen.
    excluded: np.ndarray | None = None

    @property
    def batch_sizes(self) -> np.ndarray:
        return np.array([self.filtered.cells]) if self.batches is None else self.batches.sizes

    def block(self, index: int) -> tuple[Csr, np.ndarray]:
        """One block of the input, and the mask of its kept cells. One with none is not read."""
        keep = self.filtered.block_mask(self.source, index)
        return (self.source.block(index), keep) if keep.any() else (no_cells(), keep[:0])

    def batches_in(self, task: int) -> np.ndarray:
        """The batches in a task's share. Of many it usually has few, and sums only those."""
        if self.batches is None:
            return np.zeros(1, np.int32)
        share = self.filtered.shares[task]
        start, stop = self.source.span(share[0])[0], self.source.span(share[-1])[1]
        codes = self.batches.rows(start, stop).codes
        return np.unique(codes[codes >= 0])

    def share(self, task: int) -> Iterator[tuple[Csr, np.ndarray]]:
        """Each block of a task's share, with each cell's place in `batches_in`, or -1."""
        present = self.batches_in(task)
        for index in self.filtered.shares[task]:
            counts, keep = self.block(index)
            if self.batches is None or not len(keep):
                yield counts, keep.astype(np.int32) - 1
            else:
                codes = self.batches.rows(*self.source.span(index)).codes
                yield counts, np.where(codes < 0, -1, np.searchsorted(present, codes))

    def depths(self, counts: Csr) -> np.ndarray:
        """Each cell's counts in the kept genes."""
        return cell_sums(counts, self.filtered.gene_mask())[1]

    def transformed(self, index: int, transform: Transform, genes: np.ndarray) -> Csr:
        """The transformed values of one block's kept cells, for a mask of the input's genes."""
        return transform.apply(*self.block(index), genes, self.filtered.gene_mask())
