"""The neighbour graph, and how it is cut into blocks."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from cellsne.core.records import OPTIONAL, Record
from cellsne.kernels.tsne.edges import WINDOW


def rows_per_block(cells: int) -> int:
    """Enough blocks to share out, yet few: the affinity stage passes edges between all pairs."""
    rows = max(4096, min(cells // 64, 65536), cells // 1024)
    return -(-rows // WINDOW) * WINDOW


def block_count(cells: int) -> int:
    return -(-cells // rows_per_block(cells))


def block_span(index: int, cells: int) -> tuple[int, int]:
    size = rows_per_block(cells)
    return index * size, min((index + 1) * size, cells)


class Order(Record):
    cell: np.ndarray  # int32: the input cell in each row of the graph


class Neighbors(Record):
    """Indices and distances, (rows, k), nearest first. A missing one is -1, infinitely far."""

    index: np.ndarray  # int32: rows of the graph
    distance: np.ndarray  # float32
    # Of an approximate search: the true neighbours found for each tested row.
    hits: np.ndarray = OPTIONAL


def count_hits(squared: np.ndarray, start: int, rows: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The true neighbours found for those tested `rows` that are in the block from `start`.

    They are judged by distance, since of tied cells any one is as good as another. Sums taken in
    another order may differ in their last bits.
    """
    own = (start <= rows) & (rows < start + len(squared))
    return (squared[rows[own] - start] <= bounds[own, None] * np.float32(1 + 2e-6)).sum(axis=1)


@dataclass(frozen=True)
class Graph:
    """Rows are in search order: row r is input cell `order.cell[r]`."""

    cells: int
    k: int
    order: Order
    blocks: Sequence[Neighbors]
    method: str
    # The share of the true neighbours found, on a sample. None for a graph made elsewhere.
    recall: float | None
    # The same for the cells with the farthest neighbours, where `audit` has measured it.
    sparse_recall: float | None = None

    def nearest(self, k: int | None = None, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Indices and distances of the nearest `k`, with cells numbered as in the input."""
        cell = self.order.cell
        distances = self._in_input_order(
            lambda block: block.distance[:, :k], np.float32, cell, k, threads
        )
        return self.nearest_cells(k, threads), distances

    def nearest_cells(self, k: int | None = None, threads: int = 1) -> np.ndarray:
        # Index -1 finds the -1 at the end.
        cell = np.append(self.order.cell, np.int32(-1))
        return self._in_input_order(
            lambda block: cell[block.index[:, :k]], np.int32, cell, k, threads
        )

    def _in_input_order(
        self,
        read: Callable[[Neighbors], np.ndarray],
        kind: type,
        cell: np.ndarray,
        k: int | None,
        threads: int,
    ) -> np.ndarray:
        values: np.ndarray = np.empty((self.cells, min(k or self.k, self.k)), kind)

        def place(number: int) -> None:
            values[cell[slice(*block_span(number, self.cells))]] = read(self.blocks[number])

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(place, range(len(self.blocks))))
        return values
