"""The fuzzy graph, laid out for the descent: sixteen cells side by side, heaviest edges first."""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from cellsne.core.sparse import Csr
from cellsne.kernels.tsne import edges as layout
from cellsne.kernels.tsne.edges import WINDOW, Edges
from cellsne.kernels.vector.simd import LANES

# An edge is sorted as one 64-bit key: its row in the slab, its lightness and its column.
_ROW_BITS, _WEIGHT_BITS, _COLUMN_BITS = 12, 20, 32
_SLAB, _LEVELS = 1 << _ROW_BITS, (1 << _WEIGHT_BITS) - 1


class Slots(NamedTuple):
    """A slot is one edge of each of a bundle's sixteen cells."""

    edges: Edges  # with weights as shares of the heaviest in the slot
    rates: np.ndarray  # that heaviest weight, as a share of the graph's

    @property
    def most_in_a_window(self) -> int:
        bounds = np.append(self.edges.start[:: WINDOW // LANES], self.edges.stop[-1])
        return int(np.diff(bounds).max()) // LANES


def arrange(graph: Csr, epochs: int, pool: Executor) -> Slots:
    """Leaves out the edges too light to be sampled once in so many epochs, as umap-learn does."""
    cells, heaviest = len(graph.indptr) - 1, graph.data.max(initial=np.finfo(np.float32).tiny)
    lightest = heaviest / np.float32(max(epochs, 10))
    firsts = range(0, cells, _SLAB)

    def slab(first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row within the slab, the column and the weight of each edge that is kept."""
        bounds = graph.indptr[first : first + _SLAB + 1]
        columns, weights = (values[bounds[0] : bounds[-1]] for values in graph[1:])
        rows, kept = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)), weights >= lightest
        return rows[kept], columns[kept], weights[kept]

    lengths = np.concatenate(
        list(pool.map(lambda first: np.bincount(slab(first)[0], minlength=_SLAB), firsts))
    )
    lengths = lengths[: -(-cells // LANES) * LANES]
    order, bounds = layout.bundle(lengths)
    edges = Edges(
        order.astype(np.uint32),
        bounds[:-1].copy(),
        bounds[1:].copy(),
        np.empty(bounds[-1], np.uint32),
        np.empty(bounds[-1], np.uint16),
    )
    rates = np.empty(bounds[-1] // LANES, np.float32)

    def fill(first: int) -> None:
        rows, columns, weights = slab(first)
        lightness = ((1 - weights / heaviest) * _LEVELS).astype(np.uint64)
        keys = (
            rows.astype(np.uint64) << _WEIGHT_BITS | lightness
        ) << _COLUMN_BITS | columns.astype(np.uint64)
        keys.sort()
        weights = (_LEVELS + 1 - (keys >> _COLUMN_BITS & _LEVELS)).astype(np.float32) / (
            _LEVELS + 1
        )
        own = bounds[first // LANES : (first + _SLAB) // LANES + 1]
        part = Edges(
            edges.row[first : first + _SLAB],
            own[:-1] - own[0],
            own[1:] - own[0],
            edges.neighbor[own[0] : own[-1]],
            np.empty(own[-1] - own[0], np.float32),
        )
        indptr = np.append(0, np.cumsum(lengths[first : first + _SLAB]))
        layout.interleave(first, indptr, keys.astype(np.int32), weights, part)
        by_slot = part.weight.reshape(-1, LANES)
        rates[own[0] // LANES : own[-1] // LANES] = top = by_slot.max(axis=1)
        edges.weight[own[0] : own[-1]] = layout.upper_halves((by_slot / top[:, None]).ravel())

    list(pool.map(fill, firsts))
    return Slots(edges, rates)
