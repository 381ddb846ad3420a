"""P with its lightest edges sampled, built by row blocks in the form that the optimiser reads.

Each direction of an edge is sampled before the two are added, so the whole of P never exists. Every
pair keeps its expected weight. The cost is still that of the whole P, from the neighbour graph.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from cellsne.core.blocks import Runner
from cellsne.core.records import OPTIONAL, Record, join
from cellsne.core.shuffle import Sent, Shuffle, shuffle
from cellsne.embedding.tsne.sigma import Bandwidths, mixture
from cellsne.kernels.arguments import typed
from cellsne.kernels.tsne import cost, edges, sampling
from cellsne.kernels.tsne.edges import Edges
from cellsne.kernels.tsne.tail import Dof
from cellsne.kernels.vector.memory import Column
from cellsne.kernels.vector.simd import LANES
from cellsne.neighbors import Graph
from cellsne.neighbors.graph import Order, block_span, rows_per_block

# Edges are sampled under this share of a typical weight, 1 / (cells × perplexity).
FLOOR = 0.25
# Smaller maps are quick with every edge.
SAMPLED_FROM = 5_000


class EdgeBlock(Record):
    """Some rows, as the fields of an `Edges`."""

    row: np.ndarray
    bounds: np.ndarray  # of the bundles
    neighbor: np.ndarray
    weight: np.ndarray
    # Its parts of Σ p log p, and of the amount by which that exceeds the sum over each direction.
    negative_entropy: np.ndarray
    mutual_excess: np.ndarray

    def to_edges(self) -> Edges:
        bounds = typed(self.bounds, np.int64)
        row, neighbor = typed(self.row, np.int32), typed(self.neighbor, np.int32)
        return Edges(row, bounds[:-1], bounds[1:], neighbor, typed(self.weight, np.uint16))


class ReversedKeys(Sent):
    keys: np.ndarray  # the edges that leave a block, reversed and sorted


@dataclass(frozen=True)
class SampledAffinities:
    graph: Graph
    widths: Bandwidths
    blocks: Sequence[EdgeBlock]

    @property
    def cells(self) -> int:
        return self.graph.cells

    @property
    def order(self) -> Order:
        return self.graph.order

    def negative_entropy(self) -> float:
        return math.fsum(join(self.blocks).negative_entropy)

    def cost_of_block(self, index: int, positions: Column, dof: Dof) -> float:
        """Its part of Σ p log(p / w)."""
        neighbors, halves = _halves(index, self.graph, self.widths, 1)
        starts = np.arange(0, halves.size + 1, self.graph.k)
        indices, p = (np.pad(a.ravel(), (0, LANES)) for a in (np.maximum(neighbors, 0), halves))
        own = cost.of_rows(block_span(index, self.cells)[0], starts, indices, p, positions, dof)
        return 2 * own + float(self.blocks[index].mutual_excess[0])


def sample_affinities(runner: Runner, graph: Graph, widths: Bandwidths) -> Sequence[EdgeBlock]:
    count = len(graph.blocks)
    shuffled = runner.map("shuffle", _shuffle, count, graph, widths)
    routed = shuffle(runner, shuffled, "keys", direct=True)
    return runner.map("edges", _assemble, count, graph, widths, routed)


def _halves(index: int, graph: Graph, widths: Bandwidths, total: int) -> tuple[np.ndarray, ...]:
    """A block's neighbours, and what each of its edges adds to a P that sums to `total`."""
    block, factor = graph.blocks[index], 0.5 * total / widths.with_neighbors
    shares = [factor * share for share in widths.weights]
    return typed(block.index, np.int32), mixture(block.distance, widths.blocks[index].sigma, shares)


def _floor(widths: Bandwidths) -> np.float32:
    return np.float32(FLOOR / max(widths.perplexities))


def _sample(index: int, graph: Graph, widths: Bandwidths) -> tuple[np.ndarray, ...]:
    """The weights of all the block's edges, and the keys of those kept, both ways."""
    neighbors, weights = _halves(index, graph, widths, graph.cells)
    keys, start = np.empty((2, weights.size + 1), np.uint64), block_span(index, graph.cells)[0]
    kept = sampling.sample(start, neighbors, weights, _floor(widths), *keys)
    return weights, *keys[:, :kept]


def _first_key(row: int | np.ndarray) -> np.ndarray:
    return np.asarray(row, np.uint64) << np.uint64(sampling.LOCAL_BITS + sampling.WEIGHT_BITS)


def _stays(index: int, graph: Graph, backward: np.ndarray) -> np.ndarray:
    start, stop = block_span(index, graph.cells)
    return (_first_key(start) <= backward) & (backward < _first_key(stop))


def _shuffle(index: int, graph: Graph, widths: Bandwidths) -> ReversedKeys:
    backward = _sample(index, graph, widths)[2]
    keys = np.compress(~_stays(index, graph, backward), backward)
    keys.sort()
    starts = np.arange(len(graph.blocks)) * rows_per_block(graph.cells)
    return ReversedKeys(
        keys=keys, first=np.append(np.searchsorted(keys, _first_key(starts)), len(keys))
    )


def _assemble(
    index: int, graph: Graph, widths: Bandwidths, routed: Shuffle[ReversedKeys]
) -> EdgeBlock:
    (start, stop), cells, floor = block_span(index, graph.cells), graph.cells, _floor(widths)
    halves, forward, backward = _sample(index, graph, widths)
    one_way = cost.negative_entropy(np.pad(halves.ravel(), (0, LANES)), halves.size)
    one_way -= math.log(cells) * halves.sum(dtype=float)
    parts = [forward]
    own = ReversedKeys(keys=np.compress(_stays(index, graph, backward), backward), first=OPTIONAL)
    for sender, piece in chain([(index, own)], routed.each_piece(index)):
        received = typed(piece.keys, np.uint64)
        parts.append(np.empty_like(received))
        sampling.receive(received, block_span(sender, cells)[0], start, parts[-1])
    keys = np.concatenate(parts)
    del parts, halves, forward, backward, own
    keys.sort()

    lengths, indices = np.zeros(stop - start, np.int64), np.empty(len(keys), np.int32)
    weights, mutual = np.empty(len(keys), np.float32), np.zeros((2, len(keys) + LANES), np.float32)
    count, pairs = sampling.merge(keys, floor, lengths, indices, weights, mutual)
    excess = sampling.mutual_excess(*mutual, pairs, floor)
    rows, bounds = edges.bundle(lengths)
    laid = Edges(
        np.append(start + rows, np.arange(stop, stop + -stop % LANES)).astype(np.int32),
        *(bounds[:-1], bounds[1:]),
        *(np.empty(bounds[-1], np.int32), np.empty(bounds[-1], np.uint16)),
    )
    indptr = np.append(0, np.cumsum(lengths))
    edges.interleave(start, indptr, indices, edges.upper_halves(weights[:count]), laid)
    return EdgeBlock(
        row=laid.row,
        bounds=bounds,
        neighbor=laid.neighbor,
        weight=laid.weight,
        negative_entropy=np.array([(2 * one_way + excess) / cells]),
        mutual_excess=np.array([excess / cells]),
    )
