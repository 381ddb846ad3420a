"""Repulsion between all pairs of map points, through the tree."""

import math

import numpy as np

from cellsne.core.thread_team import ThreadTeam
from cellsne.kernels.tsne import expansion, repulsion, tree
from cellsne.kernels.tsne.tail import Dof
from cellsne.kernels.vector.memory import Column, column

_LEAF_SIZE = {2: 16, 3: 48}
# Regions hold about 8 sampled points each: 500 cells or more, and at most about 750 regions.
_SAMPLE_STRIDE, _SAMPLE_SIZE, _SAMPLE_LEAF_SIZE = 64, 6000, 12
# The tree is grown again once its leaves have swollen by this many pairs for each point.
_SWELLING = 8.0


class BarnesHut:
    """Owns the buffers for maps of one size, and keeps the tree's shape while that still fits.

    The result depends on the map and on `anchor`, the map that the tree was grown on; never on
    the threads.
    """

    def __init__(self, cells: int, dims: int, theta: float, dof: Dof, team: ThreadTeam) -> None:
        self._theta, self._dof, self._team = np.float32(theta), dof, team
        self._leaf_size = _LEAF_SIZE[dims]
        # A node this small is far from its own neighbours, so splitting it would gain nothing.
        self._leaf_radius = theta / 8 * min(1.0, math.sqrt(dof or 1), 1 / math.sqrt(dof or 1))
        self._stride = max(_SAMPLE_STRIDE, cells // _SAMPLE_SIZE)
        sampled = -(-cells // self._stride)
        self._sample = tree.new_tree(sampled, dims, 2 * sampled)
        self._chunks = team.threads if team.threads == 1 else 2 * team.threads
        self._regions = tree.Regions(
            axis=np.zeros(2 * sampled, np.uint32),
            cut=np.zeros(2 * sampled, np.float32),
            below=np.zeros(2 * sampled, np.uint32),
            number=np.zeros(2 * sampled, np.uint32),
            of_point=np.zeros(cells, np.uint32),
            cursor=np.zeros((self._chunks, sampled), np.uint32),
        )
        nodes = tree.nodes_needed(cells, sampled)
        self._tree = tree.new_tree(cells, dims, nodes)
        self.anchor = column(cells, dims)
        self._grown, self._roots = np.zeros(nodes, np.float32), 0
        self._scratch = [
            (repulsion.new_walk(nodes, dims), expansion.new_expansions(repulsion.STACK_DEPTH, dims))
            for _ in range(team.threads)
        ]

    def grow(self, positions: Column) -> None:
        """Decides which points share each node."""
        self._roots = roots = tree.draw_regions(
            positions, self._stride, self._sample, _SAMPLE_LEAF_SIZE, self._regions
        )
        self._team.run(
            tree.build,
            (self._chunks, 1, self._chunks, roots),
            *(positions, self._regions, roots, self._tree, self._leaf_size, self._leaf_radius),
        )
        self.anchor.view(np.float32)[:] = positions.view(np.float32)
        self._grown[:] = self._tree.radius

    def _refit(self, positions: Column) -> bool:
        """Measures the nodes on this map, and says whether their shape still fits it."""
        swelling, fine = np.zeros(self._roots), 2 * self._leaf_radius + 1e-6
        self._team.run(
            tree.refit, (self._roots,), positions, self._tree, self._grown, fine, swelling
        )
        return swelling.sum() < _SWELLING * len(self._tree.origin)

    def __call__(
        self, positions: Column, force: Column, theta: float | None = None
    ) -> tuple[float, float]:
        """Writes the repulsion to `force`; returns the factor that normalises it, and log Z."""
        if not (self._roots and self._refit(positions)):
            self.grow(positions)
            # Growing sums in another order, and a resumed run must get the same bits.
            self._refit(positions)
        shares = np.zeros(self._roots)
        self._team.run(
            repulsion.repel,
            (self._roots,),
            *(self._tree, np.float32(theta or self._theta), self._dof, force, shares),
            scratch=self._scratch,
        )
        # Points so far apart that Z is lost in rounding have no repulsion worth scaling up.
        z = max(math.fsum(shares), 1e-6)
        return 1 / z, math.log(z)
