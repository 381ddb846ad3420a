"""A matrix seen with some cells left out, and its features left out or added together."""

from dataclasses import dataclass

import numpy as np

from cellsne.core.sparse import Csr
from cellsne.readers.dataset import Dataset
from cellsne.readers.matrices.sparse import move_columns


@dataclass(frozen=True)
class Reshaped:
    """`cells` are the kept ones, rising. Feature j goes to `destination[j]`, or nowhere at -1."""

    dataset: Dataset
    cells: np.ndarray
    destination: np.ndarray

    @classmethod
    def keeping(cls, dataset: Dataset, cells: np.ndarray, features: np.ndarray) -> "Reshaped":
        """The part of a dataset that a mask of cells and a mask of features keep."""
        return cls(dataset, np.flatnonzero(cells), np.where(features, np.cumsum(features) - 1, -1))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells), int(self.destination.max()) + 1

    def rows(self, start: int, stop: int) -> Csr:
        cells = self.cells[start:stop]
        rows = self.dataset.rows(int(cells[0]), int(cells[-1]) + 1, signed=True)
        if len(rows.indptr) - 1 > len(cells):
            rows = Csr.of(rows.to_scipy(len(self.destination))[cells - cells[0]])
        # Whoever cleans these rows adds up the features that now share a column.
        return move_columns(rows, self.destination, self.shape[1])
