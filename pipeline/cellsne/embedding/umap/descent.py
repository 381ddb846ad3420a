"""Lays out a fuzzy graph by UMAP's stochastic gradient descent, with checkpoints."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cellsne.core.blocks import InMemory, Workspace
from cellsne.core.sparse import Csr
from cellsne.core.thread_team import ThreadTeam
from cellsne.embedding.umap.edges import arrange
from cellsne.kernels.tsne.edges import WINDOW
from cellsne.kernels.umap import descent
from cellsne.kernels.umap.forces import Forces
from cellsne.kernels.vector.memory import Column, column
from cellsne.kernels.vector.simd import LANES

CHECKPOINT_EVERY = 50
# Each axis of the start is stretched from 0 to this, as in umap-learn.
START_WIDTH = 10
# The cells from which one epoch draws its negative samples. So many stay in the near caches.
_STRANGERS = 16_384
_CELLS_PER_THREAD = 1024
# Cells see their neighbours an epoch late, which slows the drift of whole clusters. Momentum makes
# up for that. It fades with the learning rate, so the minimum stays the same.
_MOMENTUM = 0.8


@dataclass(frozen=True, kw_only=True)
class Descent:
    """The parameters of the descent, with umap-learn's names and meanings."""

    a: float
    b: float
    n_epochs: int | None = None
    learning_rate: float = 1.0
    repulsion_strength: float = 1.0
    negative_sample_rate: int = 5
    seed: int = 0

    def epochs(self, cells: int) -> int:
        usual = 500 if cells <= 10_000 else 200
        return usual if self.n_epochs is None else self.n_epochs

    @property
    def forces(self) -> Forces:
        a, b, repulsion = np.array([self.a, self.b, self.repulsion_strength], np.float32)
        return Forces(a, b, repulsion, int(self.negative_sample_rate))

    def epoch(self, number: int, epochs: int) -> descent.Epoch:
        """The rate falls as a square: the last steps' noise is what blurs a cell's neighbours."""
        left = 1 - number / epochs
        rate, momentum = np.array([self.learning_rate * left * left, _MOMENTUM * left], np.float32)
        return descent.Epoch(number, rate, momentum, self.stream(12, number))

    def stream(self, *names: int) -> np.uint64:
        """The first state of a kernel's random numbers."""
        return np.random.SeedSequence([self.seed, *names]).generate_state(1, np.uint64)[0]


def as_column(positions: np.ndarray) -> Column:
    """A line is held as a plane whose second coordinate, having no force, stays at zero."""
    cells, dims = positions.shape
    held = column(cells, max(dims, 2))
    held["value"][:cells, :dims] = positions
    return held


def lay_out(
    graph: Any, start: np.ndarray, how: Descent, workspace: Workspace | None = None
) -> np.ndarray:
    """The UMAP of a symmetric fuzzy graph, as float32 (cells, dims).

    `graph` is a SciPy CSR matrix or a `Csr`, such as Scanpy's connectivities, and is not changed.
    The workspace, such as `InMemory(threads)`, gives the threads and keeps the checkpoints. The
    result depends on neither, nor on the order of the entries within a row.
    """
    workspace = workspace or InMemory()
    (cells, dims), epochs = start.shape, how.epochs(len(start))
    if saved := workspace.restore():
        done, now, spare = int(saved["epoch"][0]), as_column(saved["now"]), as_column(saved["last"])
    else:
        done, now = 0, as_column(_stretched(start))
        spare = now.copy()
    shuffled = np.random.default_rng([how.seed, 11]).permutation(cells)
    window = np.arange(min(cells, _STRANGERS) + LANES)

    def save() -> None:
        newest, last = (held["value"][:cells, :dims].copy() for held in (now, spare))
        workspace.save(done, {"epoch": np.array([done]), "now": newest, "last": last})

    with ThreadTeam(max(1, min(workspace.threads, cells // _CELLS_PER_THREAD))) as team:
        slots = arrange(Csr.of(graph).widened(), epochs, team.pool)
        scratch = [(np.empty(slots.most_in_a_window + 1, np.int64),) for _ in range(team.threads)]
        while done < epochs:
            strangers = now.take(shuffled.take(window + done * _STRANGERS % cells, mode="wrap"))
            team.run(
                descent.run_epoch,
                (-(-cells // WINDOW),),
                *(*slots, now, spare, strangers, how.forces, how.epoch(done, epochs)),
                scratch=scratch,
            )
            now, spare, done = spare, now, done + 1
            if done % CHECKPOINT_EVERY == 0:
                save()
            try:
                workspace.advance(done, epochs)
            except BaseException:
                save()
                raise
    return now["value"][:cells, :dims].copy()


def _stretched(start: np.ndarray) -> np.ndarray:
    start = start - start.min(axis=0).astype(np.float64)
    extent = start.max(axis=0)
    return start * (START_WIDTH / np.where(extent > 0, extent, 1))
