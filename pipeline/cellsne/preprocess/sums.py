"""Sums over cells and genes, added up in an order that the data alone decides."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cellsne.core.records import Record
from cellsne.core.sparse import Csr
from cellsne.kernels.arguments import typed
from cellsne.kernels.preprocess import counts as kernels


def shares_of(blocks: int, tasks: int | None = None) -> list[range]:
    """Deal consecutive blocks to tasks that each store one partial sum.

    Their number grows as the root of the blocks, so that neither a task nor the final sum is long.
    """
    tasks = min(blocks, tasks or round(3 * math.sqrt(blocks)))
    return [range(a, b) for a, b in pairwise(blocks * task // tasks for task in range(tasks + 1))]


def add_up(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Their sum, in order, with one read at a time."""
    arrays = iter(arrays)
    total = np.array(next(arrays))
    for array in arrays:
        total += array
    return total


class Sums(Record):
    sums: np.ndarray  # usually the table of a `GeneSums`


def kernel_arrays(matrix: Csr) -> list[np.ndarray]:
    """A matrix in the one set of types for which the kernels are compiled."""
    return [
        typed(matrix.indptr, np.int64),
        typed(matrix.indices, np.int32),
        typed(matrix.data, np.float32),
    ]


def cell_sums(matrix: Csr, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's sum over all genes, and over the `marked` ones."""
    totals, marked_totals = np.empty((2, len(matrix.indptr) - 1))
    kernels.sum_cells(*kernel_arrays(matrix), marked.astype(np.int32), totals, marked_totals)
    return totals, marked_totals


def reciprocal(depths: np.ndarray) -> np.ndarray:
    """1 / depth, and 0 for an empty cell."""
    return np.divide(1, depths, out=np.zeros(len(depths)), where=depths > 0)


@dataclass(frozen=True)
class GeneSums:
    """What is summed of each gene, within each group of cells, as `table` (..., genes, 4)."""

    table: np.ndarray

    @classmethod
    def zeros(cls, groups: int, genes: int) -> "GeneSums":
        return cls(np.zeros((groups, genes, 4)))

    def add(
        self, matrix: Csr, groups: np.ndarray | None = None, weights: np.ndarray | None = None
    ) -> None:
        """Add a block. Cells of group -1 are skipped, and `weights` apply to the moments alone."""
        cells = len(matrix.indptr) - 1
        kernels.add_gene_sums(
            *kernel_arrays(matrix),
            typed(np.zeros(cells) if groups is None else groups, np.int32),
            typed(np.ones(cells) if weights is None else weights, np.float64),
            self.table,
        )

    def scale(self, factor: float) -> None:
        """Make it as if every weight had been `factor` times as large."""
        self.table[..., kernels.WEIGHTED] *= factor
        self.table[..., kernels.SQUARES] *= factor**2

    @property
    def cells(self) -> np.ndarray:
        return self.table[..., kernels.CELLS]

    @property
    def totals(self) -> np.ndarray:
        return self.table[..., kernels.TOTAL]

    @property
    def squares(self) -> np.ndarray:
        return self.table[..., kernels.SQUARES]

    def moments(self, cells: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """Mean and unbiased variance of the weighted values, given the size of each group."""
        n = np.asarray(cells, float)[..., None]
        mean = self.table[..., kernels.WEIGHTED] / n
        spread = self.squares / n - mean**2
        # What rounding leaves of a constant gene's variance would pass for a signal once scaled.
        spread[spread < 1e-13 * mean**2] = 0
        return mean, spread * n / np.maximum(n - 1, 1)
