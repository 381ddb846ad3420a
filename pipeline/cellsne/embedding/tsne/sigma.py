"""The width of each cell's Gaussian, at one perplexity or several."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellsne.core.blocks import Runner
from cellsne.core.records import Record, join
from cellsne.core.stored_names import stored_as
from cellsne.errors import warn
from cellsne.kernels.arguments import typed
from cellsne.kernels.tsne import bandwidth
from cellsne.kernels.vector.simd import LANES
from cellsne.neighbors import Graph
from cellsne.neighbors.graph import Neighbors

ENTROPY_TOLERANCE = 1e-4


class Widths(Record):
    """Each row's Gaussian widths and the perplexities that they reach, both (rows, scales)."""

    sigma: np.ndarray
    perplexity: np.ndarray  # that was reached


@dataclass(frozen=True)
class Bandwidths:
    """Blocks match the graph's."""

    perplexities: tuple[float, ...]
    weights: tuple[float, ...]
    blocks: Sequence[Widths]
    # Cells for which no σ gives the perplexity: too many tied neighbours, or too few neighbours.
    unreachable: int
    # All cells, unless the graph was made elsewhere and leaves some alone.
    with_neighbors: int = stored_as("with_neighbours")

    def in_input_order(self, graph: Graph) -> np.ndarray:
        values = join(self.blocks).sigma
        ordered = np.empty_like(values)
        ordered[graph.order.cell] = values
        return ordered


def find_sigma(distances: np.ndarray, perplexity: float) -> tuple[np.ndarray, np.ndarray]:
    """Each row's σ and the perplexity that it gives. Rows are sorted, nearest first."""
    sigma, reached = np.empty(len(distances)), np.empty(len(distances))
    scratch = np.zeros(distances.shape[1] + LANES, np.float32)
    bandwidth.find_sigma(typed(distances), float(perplexity), scratch, sigma, reached)
    return sigma, reached


def mixture(distances: np.ndarray, sigma: np.ndarray, weights: Sequence[float]) -> np.ndarray:
    """p(j|i), summed over the scales in the columns of `sigma`."""
    p = np.zeros(distances.shape, np.float32)
    scratch = np.zeros(distances.shape[1] + LANES, np.float32)
    for widths, weight in zip(sigma.T, weights, strict=True):
        bandwidth.add_conditional(typed(distances), typed(widths, np.float64), weight, scratch, p)
    return p


def conditional(distances: np.ndarray, perplexity: float) -> np.ndarray:
    """p(j|i) over each row's neighbours, which are sorted, nearest first."""
    return mixture(distances, find_sigma(distances, perplexity)[0][:, None], (1.0,))


def _search_block(
    index: int, neighbors: Sequence[Neighbors], perplexities: tuple[float, ...]
) -> Widths:
    distances = neighbors[index].distance
    sigma, reached = zip(*(find_sigma(distances, p) for p in perplexities), strict=True)
    return Widths(sigma=np.column_stack(sigma), perplexity=np.column_stack(reached))


def calibrate(
    runner: Runner, graph: Graph, perplexities: tuple[float, ...], weights: Sequence[float] | None
) -> Bandwidths:
    blocks = runner.map("sigma", _search_block, len(graph.blocks), graph.blocks, perplexities)
    reached = join(blocks).perplexity
    missed = np.abs(reached / perplexities - 1) > ENTROPY_TOLERANCE
    unreachable = int(missed.any(axis=1).sum())
    if unreachable:
        warn(
            f"No σ gives the perplexity for {unreachable:,} of {graph.cells:,} cells: they have "
            "too many tied neighbours, or too few. They weigh their nearest neighbours equally."
        )
    weights = weights or (1.0,) * len(perplexities)
    shares = tuple(weight / sum(weights) for weight in weights)
    return Bandwidths(
        perplexities, shares, blocks, unreachable, int(np.count_nonzero(reached[:, 0]))
    )
