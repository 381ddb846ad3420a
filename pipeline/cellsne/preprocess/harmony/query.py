"""New cells, corrected as batches of their own against a reference that does not move."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cellsne.core.records import Rows
from cellsne.preprocess.harmony.cells import ByBatch, unit
from cellsne.preprocess.harmony.fit import seed_centers

_BLOCK_CELLS = 8192
_MOST_REFERENCE_CELLS = 200_000
_ROUNDS = 4
_TINY = 1e-9


@dataclass(frozen=True)
class Reference:
    """Soft clusters of the corrected cells of a run."""

    centers: np.ndarray
    means: np.ndarray
    # Of each component, about the mean of a cell's cluster.
    variance: np.ndarray

    @classmethod
    def of(cls, corrected: np.ndarray, seed: int) -> Self:
        x = corrected[:: -(-len(corrected) // _MOST_REFERENCE_CELLS)]
        centers = seed_centers([Rows(x=x)], len(x), seed)
        [counts], [sums] = _sums(x, x, np.zeros(len(x), int), centers)
        means = sums / (counts[:, None] + _TINY)
        spread = np.square(x, dtype=float).sum(axis=0) - (sums * means).sum(axis=0)
        return cls(centers, means, np.maximum(spread, _TINY) / len(x))

    def correct(self, x: np.ndarray, batch: np.ndarray) -> np.ndarray:
        """`batch` numbers each new cell's from 0. Offsets that few cells support shrink to nothing.

        Nothing pushes the batches to fill every cluster, since new cells may be of a few types.
        """
        corrected = x.copy()
        for _ in range(_ROUNDS):
            counts, sums = _sums(x, corrected, batch, self.centers)
            weights = counts[..., None]
            excess = sums - weights * self.means
            # First what a batch shows in all its clusters, and then what is left in each.
            shared = self._shrunk(*(each.sum(axis=1, keepdims=True) for each in (excess, weights)))
            offsets = shared + self._shrunk(excess - weights * shared, weights)
            for rows, by_batch, shares, _ in _assigned(corrected, batch, self.centers):
                corrected[rows] = x[rows] - by_batch.shift(shares, offsets)
        return corrected

    def _shrunk(self, excess: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The means of sums (batches, groups, dims), by the share of them that is not chance."""
        by_chance = np.count_nonzero(weights > 0.5, axis=1) * self.variance
        between = (np.square(excess) / (weights + _TINY)).sum(axis=1) - by_chance
        signal = (np.maximum(between, 0) / weights.sum(axis=1))[:, None]
        return excess * signal / (weights * signal + self.variance)


def _assigned(
    x: np.ndarray, batch: np.ndarray, centers: np.ndarray
) -> Iterator[tuple[np.ndarray, ByBatch, np.ndarray, np.ndarray]]:
    """For each block: its rows in the order of their batches, and what `ByBatch.assign` gives."""
    bias = np.zeros((batch.max() + 1, len(centers)))
    for start in range(0, len(x), _BLOCK_CELLS):
        by_batch = ByBatch.of(batch[start : start + _BLOCK_CELLS])
        rows = start + by_batch.order
        yield rows, by_batch, *by_batch.assign(unit(x[rows]), centers, bias)


def _sums(
    x: np.ndarray, corrected: np.ndarray, batch: np.ndarray, centers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    counts, sums = (
        np.zeros((batch.max() + 1, len(centers))),
        np.zeros((batch.max() + 1, *centers.shape)),
    )
    for rows, by_batch, shares, found in _assigned(corrected, batch, centers):
        counts[by_batch.batches] += found
        sums[by_batch.batches] += by_batch.sums(x[rows], shares, len(centers))
    return counts, sums
