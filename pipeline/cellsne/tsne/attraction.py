"""P in the form that the optimiser reads at every step."""

import math

import numpy as np

from cellsne.kernels import cost, edges
from cellsne.kernels.edges import WINDOW, Edges
from cellsne.kernels.memory import Column
from cellsne.kernels.simd import LANES
from cellsne.kernels.tail import Dof
from cellsne.neighbors.exact import owned
from cellsne.neighbors.graph import block_span
from cellsne.tsne.affinity import Affinities
from cellsne.tsne.thread_team import ThreadTeam


def _room_for(indptr: np.ndarray) -> int:
    """Room for a block's edges. Sorted rows pad a window by under 16 × its longest."""
    lengths = np.diff(indptr)
    longest = np.maximum.reduceat(lengths, np.arange(0, len(lengths), WINDOW))
    return int(indptr[-1] + LANES * longest.sum())


def _upper_halves(weights: np.ndarray) -> np.ndarray:
    """Rounded to 8 significant bits, at most 0.4% off, for a quarter less memory traffic."""
    return ((weights.view(np.uint32) + 0x8000) >> 16).astype(np.uint16)


def lay_out(affinities: Affinities, floor: float, team: ThreadTeam) -> Edges:
    """The edges, thinned under `floor` (in units of 1 / cells).

    Blocks are read one at a time. The room that thinning leaves unused is never touched, and so
    takes no memory.
    """
    cells, blocks = affinities.cells, affinities.blocks
    indptrs = [owned(block.indptr, np.int64) for block in blocks]
    first_edge = np.cumsum([0, *map(_room_for, indptrs)])
    bundles = -(-cells // LANES)
    laid = Edges(
        row=np.arange(bundles * LANES, dtype=np.int32),
        start=np.empty(bundles, np.int64),
        stop=np.empty(bundles, np.int64),
        neighbor=np.empty(first_edge[-1], np.int32),
        weight=np.empty(first_edge[-1], np.uint16 if floor else np.float32),
    )

    def place(index: int) -> None:
        start, stop = block_span(index, cells)
        indices, p = owned(blocks[index].indices, np.int32), owned(blocks[index].p)
        weights, lengths = np.empty_like(p), np.empty(stop - start, np.int64)
        scales = np.float32(cells), np.float32(floor)
        edges.thin(start, indptrs[index], indices, p, *scales, weights, lengths)
        order = np.lexsort((-lengths, np.arange(len(lengths)) // WINDOW))
        laid.row[start:stop] = start + order
        sizes = LANES * lengths[order[::LANES]]
        own = slice(start // LANES, start // LANES + len(sizes))
        laid.stop[own] = first_edge[index] + np.cumsum(sizes)
        laid.start[own] = laid.stop[own] - sizes
        edges.interleave(
            start, indptrs[index], indices, _upper_halves(weights) if floor else weights, laid
        )

    list(team.pool.map(place, range(len(blocks))))
    return laid


def cross_entropy(laid: Edges, positions: Column, cells: int, dof: Dof, team: ThreadTeam) -> float:
    """-Σ p log w, over the edges as laid out."""
    costs = np.empty(-(-cells // WINDOW))
    team.run(cost.of_windows, (len(costs),), laid, positions, dof, costs)
    return math.fsum(costs) / cells


def whole_cost(affinities: Affinities, positions: Column, dof: Dof, team: ThreadTeam) -> float:
    """Σ p log(p / w), over the whole of P. With log Z, this is the KL divergence."""

    def of_block(index: int) -> float:
        block, first_row = affinities.blocks[index], block_span(index, affinities.cells)[0]
        indices, p = np.pad(block.indices, (0, LANES)), np.pad(block.p, (0, LANES))
        return cost.of_rows(first_row, owned(block.indptr, np.int64), indices, p, positions, dof)

    return math.fsum(team.pool.map(of_block, range(len(affinities.blocks))))
