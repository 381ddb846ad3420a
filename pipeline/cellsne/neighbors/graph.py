"""The neighbour graph, and how it is cut into blocks."""

from dataclasses import dataclass

import numpy as np

from cellsne.blocks import Block, Blocks
from cellsne.kernels.edges import WINDOW


def rows_per_block(cells: int) -> int:
    """Enough blocks to share out, yet few: the affinity stage passes edges between all pairs."""
    rows = max(4096, min(cells // 64, 65536), cells // 1024)
    return -(-rows // WINDOW) * WINDOW


def block_count(cells: int) -> int:
    return -(-cells // rows_per_block(cells))


def block_span(index: int, cells: int) -> tuple[int, int]:
    size = rows_per_block(cells)
    return index * size, min((index + 1) * size, cells)


@dataclass(frozen=True)
class Graph:
    """Rows are in search order: row r is input cell `order["cell"][r]`.

    Each block holds "index" (int32, rows of this graph) and "distance" (float32), both (rows, k)
    and nearest first. A missing neighbour is index -1 at an infinite distance.
    """

    cells: int
    k: int
    order: Block
    blocks: Blocks
    method: str
    # The share of the true neighbours found, on a sample. None for a graph made elsewhere.
    recall: float | None

    def nearest(self, k: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Indices and distances of the nearest `k`, with cells numbered as in the input."""
        cell = self.order["cell"]
        shape = (self.cells, min(k or self.k, self.k))
        indices, distances = np.empty(shape, np.int32), np.empty(shape, np.float32)
        for number, block in enumerate(self.blocks):
            rows = cell[slice(*block_span(number, self.cells))]
            found = block["index"][:, : shape[1]]
            indices[rows] = np.where(found < 0, -1, cell[found])
            distances[rows] = block["distance"][:, : shape[1]]
        return indices, distances
