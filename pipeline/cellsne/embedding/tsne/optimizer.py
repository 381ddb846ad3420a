"""Gradient descent on the KL divergence: the one optimiser behind every method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cellsne.core.records import Arrays
from cellsne.core.thread_team import ThreadTeam
from cellsne.embedding.tsne import attraction
from cellsne.embedding.tsne.attraction import Attraction, Joint
from cellsne.embedding.tsne.barnes_hut import BarnesHut
from cellsne.embedding.tsne.sampled import SampledAffinities
from cellsne.embedding.tsne.schedule import Progress, Schedule
from cellsne.errors import InputError
from cellsne.kernels.tsne import descent
from cellsne.kernels.tsne.edges import WINDOW
from cellsne.kernels.vector.memory import Column, column
from cellsne.kernels.vector.simd import LANES

# The gradient of an extra cost, as (cells, dims) in the optimiser's order; None while it rests.
Term = Callable[["Optimizer"], np.ndarray | None]

# A thread with fewer cells than this costs more to wake than it saves.
CELLS_PER_THREAD = 1024
# Under exaggeration a map with no clusters shrinks without end. That small, only its shape matters.
_SMALLEST_SPREAD, _RESTORED_SPREAD = 1e-7, 1e-4
# Exaggeration can squeeze a cluster to one float32 value, which no force could part again.
_PARTING_NOISE = 1e-5
# A gain rises by the first while its coordinate keeps its course; else it is scaled, plus a floor.
_GAIN_RULE, _NO_GAINS = (0.2, 0.8, 0.01, math.inf), (0, 1, 0, math.inf)
# A hub, which many cells have as a neighbour, is flung about by the step that suits the others.
# In the rescaled schedule, no cell's step is more than this times the way to its neighbours' mean.
# That makes it safe for gains to rise faster.
_STABLE_STEP, _QUICK_GAINS = 2.5, (0.4, 0.8, 0.01)
# Short of this step and this spread the repulsion drives the map's growth, and changes fast.
_FORMED_STEP, _FORMED_SPREAD = 50, 1
# Exaggeration holds a map at about this spread, and a short early phase could not pull one in.
_EARLY_SPREAD = 2
# The KL of parts with no edges between them falls for ever as they part. Past this spread,
# float32 could no longer place a cell among its neighbours.
_WIDEST_SPREAD = 2e4
_FOR_EACH_CELL = "positions", "velocity", "gain", "gradient"


@dataclass(frozen=True, kw_only=True)
class Method:
    """The forces, and the schedule that they follow."""

    schedule: Schedule = field(default_factory=Schedule)
    kernel: str = "student"
    dof: float = 1
    theta: float = 0.5
    # In each phase, edges under this weight, in units of 1 / cells, are thinned by sampling.
    early_floor: float = 0
    floor: float = 0
    # Whether P is made with its edges sampled already, at the usual floor.
    sampled: bool = False
    # In the early phase, once the map has formed, one repulsion serves for this many steps.
    early_hold: int = 1
    seed: int = 0
    # Added to every reported cost.
    cost_offset: float = 0
    # What is done to the finished map: see `gaps`.
    closes_gaps: bool = False
    may_turn: bool = False

    @property
    def step_theta(self) -> float:
        """Beside the error of sampled edges, the steps can do with a coarser tree."""
        return min(1.5 * self.theta, 1) if self.sampled else self.theta


class Optimizer:
    """Moves a map downhill. Its rows are in the order of P: row r is input cell `cell[r]`.

    After any step, `state` is all that a later run needs to go on with the same bits.
    Nothing depends on the threads, nor on `max_bytes`, the bytes of sampled edges that may be held.
    """

    def __init__(
        self,
        affinities: Joint,
        start: np.ndarray,
        method: Method,
        team: ThreadTeam,
        terms: Sequence[Term] = (),
        max_bytes: int | None = None,
    ) -> None:
        self.cells, self.dims = start.shape
        # A line is a plane whose second coordinate, having no force, stays at zero.
        self.width = max(self.dims, 2)
        self.cell = affinities.order.cell
        self.step, self.schedule = 0, method.schedule
        self.history: list[Progress] = []
        self._affinities, self._method, self._team, self._terms = affinities, method, team, terms
        self._dof, self._repel = self._choose_forces()
        self._windows = -(-self.cells // WINDOW)
        self._motion = descent.Motion(
            **{name: column(self.cells, self.width) for name in _FOR_EACH_CELL},
            stiffness=np.zeros(self.cells + LANES, np.float32),
            position_sum=column(self._windows, self.width),
            position_square=np.zeros(self._windows, np.float32),
            gradient_square=np.zeros(self._windows, np.float32),
            scale_slope=np.zeros(self._windows, np.float32),
        )
        self._push, self._drift = column(self.cells, self.width), column(1, self.width)
        self._normalizer: tuple[float, float] | None = None
        self._laid: tuple[float, Attraction] | None = None
        self._max_bytes = max_bytes
        if isinstance(affinities, SampledAffinities):
            self._negative_entropy = affinities.negative_entropy()
        else:
            # With every point at the origin, all w are 1 and the cost is Σ p log p.
            self._negative_entropy = self._whole_cost()
        self._motion.gain["value"] = 1
        self.positions[:] = start[self.cell]
        self._checked_kl = np.array(math.inf)
        if (
            self.schedule.decay_steps
            and (spread := start.std(axis=0, dtype=float).max()) > _EARLY_SPREAD
        ):
            self.positions[:] *= np.float32(_EARLY_SPREAD / spread)

    def _choose_forces(self) -> tuple[np.float32 | None, Callable[[Column, Column], tuple]]:
        method = self._method
        if method.kernel != "student":
            from cellsne.embedding.tsne.gaussian import GaussianRepulsion

            return np.float32(np.inf), GaussianRepulsion(self.cells, by_row=method.kernel == "sne")
        dof = None if method.dof == 1 else np.float32(method.dof)
        return dof, BarnesHut(self.cells, self.width, method.step_theta, dof, self._team)

    def _view(self, values: Column) -> np.ndarray:
        return values["value"][: self.cells, : self.dims]

    @property
    def positions(self) -> np.ndarray:
        """A view, which the next step changes."""
        return self._view(self._motion.positions)

    @property
    def gradient(self) -> np.ndarray:
        """The gradient that the last step followed."""
        return self._view(self._motion.gradient) * (4 / self.cells)

    @property
    def finished(self) -> bool:
        return self.step >= self.schedule.steps

    @property
    def _attraction(self) -> Attraction:
        is_early = self.step < self.schedule.early_steps
        floor = self._method.early_floor if is_early else self._method.floor
        if self._laid is None or self._laid[0] != floor:
            self._laid = None  # never both at once
            self._laid = floor, Attraction.of(self._affinities, floor, self._team, self._max_bytes)
        return self._laid[1]

    def in_input_order(self) -> np.ndarray:
        positions = np.empty((self.cells, self.dims), np.float32)
        positions[self.cell] = self.positions
        return positions

    def move_to(self, positions: np.ndarray) -> None:
        self.positions[:] = positions
        self._normalizer = None

    def over_edges(self, kernel: Callable[..., None], *args: Any) -> None:
        """Runs `kernel(job, edges, positions, dof, *args)` with a task for each window."""
        self._attraction.start(kernel, self._motion.positions, self._dof, *args)()

    def kl(self) -> float:
        """The KL divergence from the whole of P, not from its thinned edges."""
        if self._method.sampled and isinstance(self._repel, BarnesHut):
            # The graph's blocks are read in place of the edges.
            self._laid = None
            unused = column(self.cells, self.width)
            log_z = self._repel(self._motion.positions, unused, self._method.theta)[1]
        else:
            log_z = self._repulsion()[1]
        return self._whole_cost() + log_z

    def advance(self, steps: int = 1) -> None:
        for _ in range(steps):
            if not self.history:
                self._record(gradient_norm=math.nan)
            self._descend(self._find_forces())
            if self.schedule.is_check(self.step):
                kl = self.edges_kl()
                self.schedule = self.schedule.checked(self.step, float(self._checked_kl), kl)
                self._checked_kl[()] = kl
            if self.schedule.is_event(self.step):
                self._at_event()

    def _find_forces(self) -> float:
        """Fills in the attraction and the push, and returns the factor on the push."""
        # The helpers start on the attraction, which hides the tree's serial parts.
        motion = self._motion
        attract = self._attraction.start(
            descent.attract, motion.positions, self._dof, motion.gradient, motion.stiffness
        )
        push_scale = self.cells * self._repulsion()[0]
        for term in self._terms:
            if (gradient := term(self)) is not None:
                self._view(self._push)[:] -= gradient * (self.cells / 4 / push_scale)
        attract()
        return push_scale

    def _repulsion(self) -> tuple[float, float]:
        if self._normalizer is None:
            self._normalizer = self._repel(self._motion.positions, self._push)
        return self._normalizer

    def _whole_cost(self) -> float:
        return self._method.cost_offset + attraction.whole_cost(
            self._affinities, self._motion.positions, self._dof, self._team
        )

    def _descend(self, push_scale: float) -> None:
        schedule, motion, step = self.schedule, self._motion, self.step
        exaggeration, rate = (
            schedule.exaggeration_at(step),
            schedule.rate_at(step, self.cells) * 4 / self.cells,
        )
        gains = (
            (*_QUICK_GAINS, _STABLE_STEP / (rate * exaggeration))
            if schedule.max_rescaling
            else _GAIN_RULE
        )
        pace = (
            *(exaggeration, push_scale, rate),
            *(schedule.momentum_at(step), schedule.max_step),
            *(gains if schedule.gains else _NO_GAINS),
        )
        pace_args = self._push, self._drift, descent.Pace(*np.array(pace, np.float32))
        self._team.run(descent.descend, (self._windows,), motion, *pace_args)
        # An extra term may tie the map to a place, so then it is not centred.
        if not self._terms:
            summed = motion.position_sum["value"].sum(axis=0, dtype=float)
            self._drift["value"][0] = summed / self.cells
        if schedule.max_rescaling and step >= schedule.early_steps:
            self._rescale()
        self.step = step + 1
        if not self._holds_repulsion():
            self._normalizer = None

    def _rescale(self) -> None:
        """Gradient descent alone follows this one direction, the map's growth, very slowly."""
        factor = self.schedule.rescaling(math.fsum(self._motion.scale_slope) * 4 / self.cells)
        if factor < 1 or self._spread() < _WIDEST_SPREAD:
            self._team.run(
                descent.rescale, (self._windows,), self._motion.positions, np.float32(factor)
            )
            self._drift["value"] *= np.float32(factor)

    def _spread(self) -> float:
        return math.sqrt(math.fsum(self._motion.position_square) / self.cells)

    def _holds_repulsion(self) -> bool:
        """Whether the next step reuses the last one's. Never with terms, which are added to it."""
        return (
            _FORMED_STEP < self.step < self.schedule.early_steps
            and self.step % self._method.early_hold != 0
            and not self._terms
            and self._spread() > _FORMED_SPREAD
        )

    def _at_event(self) -> None:
        spread = self._spread()
        if not spread < 1e15:
            raise InputError(
                f"The map flew apart by step {self.step}.",
                "Lower the learning rate, the exaggeration or max_step.",
            )
        if 0 < spread < _SMALLEST_SPREAD:
            for values in (self._motion.positions, self._motion.velocity, self._drift):
                values["value"] *= _RESTORED_SPREAD / spread
            spread = _RESTORED_SPREAD
        self._record(math.sqrt(math.fsum(self._motion.gradient_square)) * 4 / self.cells)
        self.schedule = self.schedule.adapted(self.history)
        if self.step == self.schedule.early_steps and not self.finished:
            noise = np.random.default_rng([self._method.seed, 4]).random(
                self.positions.shape, np.float32
            )
            self.positions[:] += (noise - 0.5) * np.float32(_PARTING_NOISE * spread)
            self._normalizer = None

    def edges_kl(self) -> float:
        """The KL divergence as the thinned edges estimate it, at the price of about one step."""
        cross = self._attraction.cross_entropy(self._motion.positions, self._dof)
        return self._negative_entropy + cross + self._repulsion()[1]

    def _record(self, gradient_norm: float) -> None:
        exaggeration = self.schedule.exaggeration_at(max(self.step - 1, 0))
        self.history.append(Progress(self.step, self.edges_kl(), gradient_norm, exaggeration))

    def _columns(self) -> dict[str, np.ndarray]:
        held = {name: getattr(self._motion, name) for name in ("positions", "velocity", "gain")}
        held["push"] = self._push
        if isinstance(self._repel, BarnesHut):
            held["anchor"] = self._repel.anchor
        views = {name: self._view(values) for name, values in held.items()}
        checks = {"checked_kl": self._checked_kl.reshape(1)} if self.schedule.check_every else {}
        return views | checks | {"drift": self._drift["value"][0]}

    def state(self) -> dict[str, np.ndarray]:
        normalizer = np.array(self._repulsion())
        return {name: values.copy() for name, values in self._columns().items()} | {
            "normaliser": normalizer,
            "steps": np.array([self.step, self.schedule.early_steps, self.schedule.steps]),
            "history": np.array(self.history, float).reshape(-1, len(Progress._fields)),
        }

    def restore(self, state: Arrays) -> None:
        for name, values in self._columns().items():
            values[:] = state[name]
        if isinstance(self._repel, BarnesHut):
            self._repel.grow(self._repel.anchor)
        self.step, early_steps, steps = state["steps"].tolist()
        self.schedule = replace(self.schedule, early_steps=early_steps, steps=steps)
        self.history = [Progress(int(step), *rest) for step, *rest in state["history"].tolist()]
        self._normalizer = tuple(state["normaliser"].tolist())
