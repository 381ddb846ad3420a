"""The cost term of den-SNE: minus a weight times the correlation of log local radii."""

from collections.abc import Sequence

import numpy as np

from cellsne.core import elementary
from cellsne.core.blocks import Runner
from cellsne.core.records import Record
from cellsne.embedding.tsne.optimizer import Optimizer
from cellsne.embedding.tsne.sigma import Bandwidths, mixture
from cellsne.kernels.tsne import density
from cellsne.kernels.vector.memory import column
from cellsne.kernels.vector.simd import LANES
from cellsne.neighbors import Graph

# The term acts in this last share of the steps, once the clusters have formed.
ACTIVE_SHARE = 0.3
_TINY = 1e-8


class Radii(Record):
    squared: np.ndarray  # Σ p(j|i) d² of each cell


def _radii_of_block(index: int, graph: Graph, widths: Bandwidths) -> Radii:
    distances = graph.blocks[index].distance
    p = mixture(distances, widths.blocks[index].sigma, widths.weights)
    return Radii(
        squared=(p * np.square(np.where(p > 0, distances, 0), dtype=np.float64)).sum(axis=1)
    )


def input_radii(runner: Runner, graph: Graph, widths: Bandwidths) -> Sequence[Radii]:
    return runner.map("radii", _radii_of_block, len(graph.blocks), graph, widths)


def _standardized(values: np.ndarray) -> tuple[np.ndarray, float]:
    deviation = float(values.std()) + _TINY
    return (values - values.mean()) / deviation, deviation


class DensityTerm:
    """`squared_radii` are those of the input, in the optimiser's order."""

    def __init__(self, squared_radii: np.ndarray, weight: float) -> None:
        # Cells that tie with all their neighbours count as dense, not as infinitely so.
        floor = 1e-3 * squared_radii.mean() + np.finfo(float).tiny
        self._wanted = _standardized(elementary.log(squared_radii + floor))[0]
        self._weight = weight

    def _local_sums(self, optimizer: Optimizer) -> tuple[np.ndarray, np.ndarray]:
        sums = np.zeros((2, optimizer.cells + LANES), np.float32)
        optimizer.over_edges(density.local_sums, *sums)
        mass, moment = sums[:, : optimizer.cells].astype(np.float64) + _TINY
        return mass, moment

    def correlation(self, optimizer: Optimizer) -> float:
        mass, moment = self._local_sums(optimizer)
        return float(np.mean(self._wanted * _standardized(elementary.log(moment / mass))[0]))

    def __call__(self, optimizer: Optimizer) -> np.ndarray | None:
        if optimizer.step < optimizer.schedule.start_of_last(ACTIVE_SHARE):
            return None
        cells = optimizer.cells
        mass, moment = self._local_sums(optimizer)
        found, deviation = _standardized(elementary.log(moment / mass))
        correlation = np.mean(self._wanted * found)
        by_log_radius = -self._weight * (self._wanted - correlation * found) / (cells * deviation)
        by_sums = np.zeros((2, optimizer.cells + LANES), np.float32)
        by_sums[:, :cells] = -by_log_radius / mass, by_log_radius / moment
        gradient = column(cells, optimizer.width)
        optimizer.over_edges(density.radius_gradient, *by_sums, gradient)
        return gradient["value"][:cells, : optimizer.dims]
