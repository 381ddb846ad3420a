"""P in the form that the optimiser reads at every step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from cellsne.core.thread_team import ThreadTeam
from cellsne.embedding.tsne.affinity import Affinities
from cellsne.embedding.tsne.sampled import EdgeBlock, SampledAffinities
from cellsne.kernels.arguments import typed
from cellsne.kernels.team import new_job
from cellsne.kernels.tsne import cost, edges
from cellsne.kernels.tsne.edges import WINDOW, Edges
from cellsne.kernels.tsne.tail import Dof
from cellsne.kernels.vector.memory import Column
from cellsne.kernels.vector.simd import LANES
from cellsne.neighbors.graph import block_span

Joint = Affinities | SampledAffinities

_BYTES_AN_EDGE = 6


def _capacity(indptr: np.ndarray) -> int:
    """Room for a block's edges. Sorted rows pad a window by under 16 × its longest."""
    lengths = np.diff(indptr)
    longest = np.maximum.reduceat(lengths, np.arange(0, len(lengths), WINDOW))
    return int(indptr[-1] + LANES * longest.sum())


def lay_out(affinities: Affinities, floor: float, team: ThreadTeam) -> Edges:
    """The edges, thinned under `floor` (in units of 1 / cells).

    Blocks are read one at a time. The room that thinning leaves unused is never touched, and so
    takes no memory.
    """
    cells, blocks = affinities.cells, affinities.blocks
    indptrs = [typed(block.indptr, np.int64) for block in blocks]
    first_edge = np.cumsum([0, *map(_capacity, indptrs)])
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
        indices, p = typed(blocks[index].indices, np.int32), typed(blocks[index].p)
        weights, lengths = np.empty_like(p), np.empty(stop - start, np.int64)
        scales = np.float32(cells), np.float32(floor)
        edges.thin(start, indptrs[index], indices, p, *scales, weights, lengths)
        order, bounds = edges.bundle(lengths)
        laid.row[start:stop] = start + order
        own = slice(start // LANES, -(-stop // LANES))
        laid.start[own], laid.stop[own] = first_edge[index] + [bounds[:-1], bounds[1:]]
        part = laid._replace(
            row=laid.row[start : own.stop * LANES], start=laid.start[own], stop=laid.stop[own]
        )
        weights = edges.upper_halves(weights) if floor else weights
        edges.interleave(start, indptrs[index], indices, weights, part)

    list(team.pool.map(place, range(len(blocks))))
    return laid


def _joined(blocks: Sequence[EdgeBlock], team: ThreadTeam) -> Edges:
    bounds = [block.bounds for block in blocks]
    first = np.cumsum([0, *(each[-1] for each in bounds)])
    ends = np.concatenate([[0], *(at + each[1:] for at, each in zip(first, bounds, strict=False))])
    rows = np.concatenate([np.zeros(0, np.int32), *(block.row for block in blocks)])
    laid = Edges(
        rows, ends[:-1], ends[1:], np.empty(first[-1], np.int32), np.empty(first[-1], np.uint16)
    )

    def place(index: int) -> None:
        own = slice(first[index], first[index + 1])
        laid.neighbor[own], laid.weight[own] = blocks[index].neighbor, blocks[index].weight

    list(team.pool.map(place, range(len(blocks))))
    return laid


def _windows(laid: Edges) -> int:
    return -(-len(laid.row) // WINDOW)


@dataclass(frozen=True)
class Attraction:
    """The edges that are held, and the later blocks, which are read again at each step."""

    held: Edges
    streamed: Sequence[EdgeBlock]
    team: ThreadTeam

    @classmethod
    def of(cls, joint: Joint, floor: float, team: ThreadTeam, max_bytes: int | None) -> Self:
        """Sampled edges are held up to `max_bytes` bytes. Others are laid out here, all held."""
        if isinstance(joint, Affinities):
            return cls(lay_out(joint, floor, team), (), team)
        blocks = joint.blocks
        sizes = np.cumsum([_BYTES_AN_EDGE * block.bounds[-1] for block in blocks])
        held = (
            len(blocks)
            if max_bytes is None
            else int(np.searchsorted(sizes, max_bytes, side="right"))
        )
        return cls(_joined(blocks[:held], team), blocks[held:], team)

    def start(self, kernel: Callable[..., None], *args: Any) -> Callable[[], None]:
        """Sets the helpers on `kernel(job, edges, *args)`, whose tasks are the windows of edges.

        Returns the call that sees it to its end.
        """
        finish_held = self.team.start(kernel, (_windows(self.held),), self.held, *args)

        def stream(block: EdgeBlock) -> None:
            laid = block.to_edges()
            kernel(new_job([_windows(laid)]), laid, *args)

        def finish() -> None:
            finish_held()
            list(self.team.pool.map(stream, self.streamed))

        return finish

    def cross_entropy(self, positions: Column, dof: Dof) -> float:
        """-Σ p log w, over the edges as laid out."""
        cells = len(positions) - LANES
        costs = np.empty(-(-cells // WINDOW))
        self.start(cost.of_windows, positions, dof, costs)()
        return math.fsum(costs) / cells


def whole_cost(joint: Joint, positions: Column, dof: Dof, team: ThreadTeam) -> float:
    """Σ p log(p / w), over the whole of P. With log Z, this is the KL divergence."""
    of_block = partial(joint.cost_of_block, positions=positions, dof=dof)
    return math.fsum(team.pool.map(of_block, range(len(joint.blocks))))
