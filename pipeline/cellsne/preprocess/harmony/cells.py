"""What Harmony does with one block of cells: assign them to clusters, sum them, and move them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellsne.kernels.arguments import typed
from cellsne.kernels.preprocess import harmony as kernels
from cellsne.kernels.vector.simd import LANES

# The width of the soft clusters, on the unit sphere.
SIGMA = 0.1
# The bias of a lane that stands for no cluster.
_NEVER = -1000.0


def unit(x: np.ndarray) -> np.ndarray:
    """Rows of length 1. A row of zeros stays as it is."""
    length = np.sqrt(np.square(x, dtype=np.float64).sum(axis=1, keepdims=True))
    return typed(x * np.divide(1, length, out=np.zeros_like(length), where=length > 0))


def _padded(table: np.ndarray, fill: float = 0) -> np.ndarray:
    """The table as float32, filled up to whole lanes along the last axis."""
    padded = np.full((*table.shape[:-1], -(-table.shape[-1] // LANES) * LANES), fill, np.float32)
    padded[..., : table.shape[-1]] = table
    return padded


@dataclass(frozen=True)
class ByBatch:
    """The order that puts a block's cells of each batch together. Methods take rows in it."""

    order: np.ndarray
    # Those that the block has, rising.
    batches: np.ndarray
    # For each of them: its first row, the row after its last, and its place among them.
    runs: np.ndarray

    @classmethod
    def of(cls, batch: np.ndarray) -> Self:
        order = np.argsort(batch, kind="stable")
        batches, starts = np.unique(batch[order], return_index=True)
        stops = np.append(starts[1:], len(batch))[: len(starts)]
        return cls(order, batches, typed(np.c_[starts, stops, np.arange(len(starts))], np.int64))

    def in_input_order(self, rows: np.ndarray) -> np.ndarray:
        restored = np.empty_like(rows)
        restored[self.order] = rows
        return restored

    @property
    def _all(self) -> np.ndarray:
        return np.array([[0, len(self.order), 0]], np.int64)

    def assign(
        self, directions: np.ndarray, centers: np.ndarray, bias: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's share in each cluster, padded to whole lanes, and their sums by batch.

        `bias` (all batches, clusters) is added to the logarithm of a share.
        """
        table, dims = _padded(centers.T * (2 / SIGMA)), centers.shape[1]
        width = table.shape[1]
        shares = np.zeros((len(directions), width), np.float32)
        kernels.add_products(
            directions.ravel(), table.ravel(), self._all, shares.ravel(), dims, dims, width
        )
        own, counts = (
            _padded(bias[self.batches], _NEVER),
            np.zeros((len(self.runs), width), np.float32),
        )
        kernels.soften(shares.ravel(), own.ravel(), self.runs, counts.ravel(), width)
        return shares, counts[:, : len(centers)]

    def sums(
        self, x: np.ndarray, shares: np.ndarray, clusters: int, *, pooled: bool = False
    ) -> np.ndarray:
        """The rows weighted by their shares: (batches, clusters, dims), or one `pooled` table."""
        runs, dims, width = self._all if pooled else self.runs, x.shape[1], shares.shape[1]
        sums = np.zeros((len(runs), dims, width), np.float32)
        kernels.add_weighted_sums(x.ravel(), shares.ravel(), runs, sums.ravel(), dims, width)
        return sums[..., :clusters].swapaxes(1, 2)

    def shift(self, shares: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Each cell's mean offset, from those (all batches, clusters, dims) of its batch."""
        tables, (clusters, dims) = _padded(offsets[self.batches]), offsets.shape[1:]
        shift = np.zeros((len(shares), tables.shape[2]), np.float32)
        widths = clusters, shares.shape[1], shift.shape[1]
        kernels.add_products(shares.ravel(), tables.ravel(), self.runs, shift.ravel(), *widths)
        return shift[:, :dims]
