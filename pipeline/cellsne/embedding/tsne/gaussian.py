"""Repulsion for Gaussian maps, summed over all pairs: SNE and symmetric SNE."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import entr

from cellsne.core import elementary
from cellsne.core.records import Record
from cellsne.embedding.tsne.affinity import Affinities
from cellsne.embedding.tsne.sigma import Bandwidths, mixture
from cellsne.kernels.vector.memory import Column
from cellsne.neighbors import Graph


class CostOffset(Record):
    offset: np.ndarray


def sne_offset(index: int, graph: Graph, widths: Bandwidths, joint: Affinities) -> CostOffset:
    """A block's part of the constant by which SNE's cost exceeds that of the symmetric P."""
    rows = mixture(graph.blocks[index].distance, widths.blocks[index].sigma, widths.weights)
    entropies = entr(joint.blocks[index].p), entr(rows / graph.cells)
    return CostOffset(offset=np.array([np.subtract(*(e.sum(dtype=float) for e in entropies))]))


class GaussianRepulsion:
    """q is normalised over all pairs or, for the original SNE, over each row.

    Either way the attraction is that of the symmetric P. SNE's cost is taken as the mean over the
    cells, which makes log(cells) + the mean of log Zᵢ its counterpart of log Z.
    """

    def __init__(self, cells: int, by_row: bool) -> None:
        self._cells, self._by_row = cells, by_row

    def __call__(self, positions: Column, force: Column) -> tuple[float, float]:
        y = positions["value"][: self._cells].astype(np.float64)
        q = cdist(y, y, "sqeuclidean")
        np.fill_diagonal(q, np.inf)
        axis = 1 if self._by_row else None
        # Less the smallest distance, so that the sum cannot underflow.
        nearest = q.min(axis=axis, keepdims=True)
        elementary.exp(np.subtract(nearest, q, out=q), out=q)
        z = q.sum(axis=axis, keepdims=True) * nearest.size
        q /= z
        if self._by_row:
            q = (q + q.T) / 2
        pushes = q.sum(axis=1, keepdims=True) * y - np.einsum("ij,kj->ik", q, y.T.copy())
        force["value"][: self._cells] = pushes
        return 1.0, float(np.mean(elementary.log(z) - nearest))
