"""P = (C + Cᵀ) / 2n for the conditional probabilities C, assembled by row blocks.

Each block first shuffles out the edges that leave it, sorted by the block that they reach. It then
builds its rows of P from its own edges and the slices addressed to it, so no task holds the whole
graph.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from cellsne.core.blocks import Runner
from cellsne.core.records import Record
from cellsne.core.shuffle import Sent, Shuffle, shuffle
from cellsne.embedding.tsne.sampled import EdgeBlock
from cellsne.embedding.tsne.sigma import Bandwidths, mixture
from cellsne.kernels.arguments import typed
from cellsne.kernels.tsne import cost
from cellsne.kernels.tsne.tail import Dof
from cellsne.kernels.vector.memory import Column
from cellsne.kernels.vector.simd import LANES
from cellsne.neighbors import Graph
from cellsne.neighbors.exact import sort_pairs
from cellsne.neighbors.graph import Order, block_span, rows_per_block


class AffinityRows(Record):
    """Rows of P, as CSR."""

    indptr: np.ndarray  # int64, from 0
    indices: np.ndarray
    p: np.ndarray


class ReversedEdges(Sent):
    edges: np.ndarray  # see `_reversed_edges`


@dataclass(frozen=True)
class Affinities:
    """P in the graph's order: whole, or else with its lightest edges sampled."""

    cells: int
    order: Order
    blocks: Sequence[AffinityRows]
    sampled: Sequence[EdgeBlock] = ()

    def cost_of_block(self, index: int, positions: Column, dof: Dof) -> float:
        """Its part of Σ p log(p / w)."""
        block, first_row = self.blocks[index], block_span(index, self.cells)[0]
        indices, p = np.pad(block.indices, (0, LANES)), np.pad(block.p, (0, LANES))
        return cost.of_rows(first_row, typed(block.indptr, np.int64), indices, p, positions, dof)

    def in_input_order(self) -> scipy.sparse.csr_array:
        pieces = [
            scipy.sparse.csr_array(
                (block.p, block.indices, block.indptr),
                (len(block.indptr) - 1, self.cells),
            )
            for block in self.blocks
        ]
        row = np.argsort(self.order.cell)
        return scipy.sparse.vstack(pieces, format="csr")[row][:, row].sorted_indices()


def _conditional(index: int, graph: Graph, widths: Bandwidths) -> tuple[np.ndarray, np.ndarray]:
    block = graph.blocks[index]
    return block.index, mixture(block.distance, widths.blocks[index].sigma, widths.weights)


def _reversed_edges(
    chosen: np.ndarray, start: int, neighbors: np.ndarray, p: np.ndarray
) -> np.ndarray:
    """Rows of (neighbour, cell, the bits of p), in the order of the cells."""
    at = np.flatnonzero(chosen)
    edges = np.empty((len(at), 3), np.int32)
    edges[:, 0], edges[:, 2] = neighbors.ravel()[at], p.view(np.int32).ravel()[at]
    edges[:, 1] = start + at // p.shape[1]
    return edges


def _shuffle(index: int, graph: Graph, widths: Bandwidths) -> ReversedEdges:
    start, stop = block_span(index, graph.cells)
    neighbors, p = _conditional(index, graph, widths)
    edges = _reversed_edges(
        (p > 0) & ((neighbors < start) | (neighbors >= stop)), start, neighbors, p
    )
    address = (edges[:, 0] // rows_per_block(graph.cells)).astype(np.uint16)
    counts = np.bincount(address, minlength=len(graph.blocks))
    return ReversedEdges(
        edges=edges.take(np.argsort(address, kind="stable"), axis=0),
        first=np.append(0, np.cumsum(counts)),
    )


def _assemble(
    index: int, graph: Graph, widths: Bandwidths, routed: Shuffle[ReversedEdges]
) -> AffinityRows:
    start, stop = block_span(index, graph.cells)
    shape = (stop - start, graph.cells)
    neighbors, p = _conditional(index, graph, widths)
    received = {sender: piece.edges for sender, piece in routed.each_piece(index)}
    inside = (p > 0) & (neighbors >= start) & (neighbors < stop)
    received[index] = _reversed_edges(inside, start, neighbors, p)
    row, column, bits = np.concatenate([received[sender] for sender in sorted(received)]).T
    # The senders come in order, so this counting sort leaves each row's columns sorted.
    backward = scipy.sparse.csr_array(
        (bits.view(np.float32), (row - np.int32(start), column)), shape
    )
    # A missing neighbour has no weight, so any column will do; the sum drops it.
    columns, p = sort_pairs(np.maximum(neighbors, 0), p)
    starts = np.arange(0, p.size + 1, graph.k, dtype=np.int32 if p.size < 2**31 else np.int64)
    joint = scipy.sparse.csr_array((p.ravel(), columns.ravel(), starts), shape) + backward
    joint.sort_indices()
    return AffinityRows(
        indptr=joint.indptr.astype(np.int64),
        indices=joint.indices.astype(np.int32, copy=False),
        p=joint.data * np.float32(0.5 / widths.with_neighbors),
    )


def symmetrize(runner: Runner, graph: Graph, widths: Bandwidths) -> Affinities:
    count = len(graph.blocks)
    shuffled = runner.map("post", _shuffle, count, graph, widths)
    routed = shuffle(runner, shuffled, "edges", direct=True)
    blocks = runner.map("rows", _assemble, count, graph, widths, routed)
    return Affinities(graph.cells, graph.order, blocks)
