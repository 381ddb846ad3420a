"""Runs the optimiser from start to end, with checkpoints, as one task."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cellsne.core.blocks import Workspace
from cellsne.core.records import OPTIONAL, join
from cellsne.core.thread_team import ThreadTeam
from cellsne.embedding.tsne.attraction import Joint
from cellsne.embedding.tsne.density import DensityTerm, Radii
from cellsne.embedding.tsne.gaps import close_gaps, fill
from cellsne.embedding.tsne.optimizer import CELLS_PER_THREAD, Method, Optimizer
from cellsne.embedding.tsne.schedule import AUTO_LIMIT
from cellsne.embedding.tsne.start import Positions

# Called with the step, the KL, the positions in input order and the gradient norm. A true answer
# ends the run.
Callback = Callable[[int, float, np.ndarray, float], object]

CHECKPOINT_EVERY = 100
_SNAPSHOT_CELLS = 3000
_SNAPSHOT_STEPS = frozenset((25, 50, 75, 100, 150, 250, 275, 300, 350, 500, 1000, 2000, 5000))
_STOP_REASONS = (
    "it took the steps asked for",
    "the KL stalled",
    f"it reached the limit of {AUTO_LIMIT:,} steps",
    "the callback stopped it",
)


class Optimized(Positions):
    history: np.ndarray  # a row of (step, KL, gradient norm, exaggeration) for each record
    # The map as it formed: (steps, some cells, dims), with those steps and those cells.
    snapshots: np.ndarray
    snapshot_steps: np.ndarray
    snapshot_cells: np.ndarray
    outcome: np.ndarray  # the numbers of an `Embedding`
    fills: np.ndarray = OPTIONAL


@dataclass(frozen=True)
class Embedding:
    """A finished map."""

    block: Optimized
    method: Method
    kl: float
    steps: int
    early_steps: int
    learning_rate: float  # of the late phase, before annealing
    stop_reason: str
    # Of log local radii in the input and in the map, if density was to be kept.
    density_correlation: float | None

    @classmethod
    def from_block(cls, block: Optimized, method: Method) -> "Embedding":
        kl, steps, early_steps, rate, reason, correlation = block.outcome.tolist()
        correlation = None if np.isnan(correlation) else correlation
        return cls(
            block,
            method,
            kl,
            int(steps),
            int(early_steps),
            rate,
            _STOP_REASONS[int(reason)],
            correlation,
        )

    @property
    def positions(self) -> np.ndarray:
        return self.block.positions

    @property
    def fills(self) -> list[float]:
        """The share of the picture in use before and after gaps were closed, or else nothing."""
        return self.block.fills.tolist() if self.method.closes_gaps else []

    @property
    def history(self) -> np.ndarray:
        return self.block.history


def optimize(
    workspace: Workspace,
    affinities: Joint,
    start: Positions,
    method: Method,
    density: tuple[Sequence[Radii], float] | None,
    callback: Callback | None,
    max_bytes: int | None = None,
) -> Optimized:
    """The block of an `Embedding`. `density` is the input's radii and the weight on them."""
    cells = affinities.cells
    terms = [DensityTerm(join(density[0]).squared, density[1])] if density else []
    watched = np.random.default_rng([method.seed, 6]).choice(
        cells, min(cells, _SNAPSHOT_CELLS), replace=False
    )
    with ThreadTeam(max(1, min(workspace.threads, cells // CELLS_PER_THREAD))) as team:
        optimizer = Optimizer(affinities, start.positions, method, team, terms, max_bytes)
        frames = {0: optimizer.positions[watched]}
        if saved := workspace.restore():
            optimizer.restore(saved)
            frames = dict(zip(saved["snapshot_steps"].tolist(), saved["snapshots"], strict=True))

        def film() -> dict[str, np.ndarray]:
            return {
                "snapshots": np.stack(list(frames.values())),
                "snapshot_steps": np.array(list(frames)),
            }

        stopped = False
        while not (optimizer.finished or stopped):
            optimizer.advance()
            step, newest = optimizer.step, optimizer.history[-1]
            if step == newest.step:
                if step in _SNAPSHOT_STEPS:
                    frames[step] = optimizer.positions[watched]
                if step % CHECKPOINT_EVERY == 0:
                    workspace.save(step, optimizer.state() | film())
                if callback:
                    positions = optimizer.in_input_order()
                    stopped = bool(callback(step, newest.kl, positions, newest.gradient_norm))
            try:
                workspace.advance(step, optimizer.schedule.expected_steps(step))
            except BaseException:
                workspace.save(step, optimizer.state() | film())
                raise
        schedule = optimizer.schedule
        is_formed = optimizer.step > schedule.late_start
        fills = _close_gaps(optimizer, method.may_turn) if method.closes_gaps and is_formed else []
        frames[optimizer.step] = optimizer.positions[watched]
        reason = 3 if stopped else schedule.open_end * (1 + (optimizer.step == AUTO_LIMIT))
        correlation = terms[0].correlation(optimizer) if terms else np.nan
        outcome = (
            *(optimizer.kl(), optimizer.step, schedule.early_steps),
            *(schedule.rate_at(schedule.late_start, cells), reason, correlation),
        )
        return Optimized(
            **film(),
            fills=np.array(fills),
            positions=optimizer.in_input_order(),
            history=np.array(optimizer.history, float).reshape(-1, 4),
            snapshot_cells=optimizer.cell[watched],
            outcome=np.array(outcome),
        )


def _close_gaps(optimizer: Optimizer, may_turn: bool) -> list[float]:
    """Moves the optimiser's map. Gives its fill before and after, unless it has not moved."""

    def kl_of(positions: np.ndarray) -> float:
        optimizer.move_to(positions)
        return optimizer.edges_kl()

    converged = optimizer.positions.copy()
    closed = close_gaps(converged, kl_of, may_turn)
    optimizer.move_to(closed)
    return [] if closed is converged else [fill(converged), fill(closed)]
