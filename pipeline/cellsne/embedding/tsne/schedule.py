"""What the optimiser does at each step, and when it ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

RECORD_EVERY = 25
# With n_iter="auto": the most steps, and the fall in KL over the later half of the run, as a share
# of the KL, under which it ends.
AUTO_LIMIT = 20_000
_STALLED = 0.008
# An open early phase ends once the KL falls at less than this share of its fastest rate.
_EARLY_STALLED = 0.1
# A rescaled map has converged when its KL changes by less than this share between two checks.
CONVERGED = 0.002
# Around zero, the error of the tree is as large as the KL itself.
KL_FLOOR = 0.25
# The share of the way down the slope of the KL that the logarithm of the scale goes in one step.
_RESCALING_RATE = 0.5


class Progress(NamedTuple):
    """The state after `step` steps. The KL is that of P itself, without exaggeration."""

    step: int
    kl: float
    gradient_norm: float
    exaggeration: float


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """An early phase and a late one. With the `open_` flags, their lengths are upper limits.

    A rescaled schedule lets the exaggeration decay between the two, and from the early phase's end
    scales the whole map at each step. The classic one does neither.
    """

    steps: int = 750
    early_steps: int = 250
    open_end: bool = False
    open_early: bool = False
    # An open end comes no sooner than this.
    least_steps: int = 0
    early_exaggeration: float = 12
    exaggeration: float = 1
    early_momentum: float = 0.8
    momentum: float = 0.8
    learning_rate: float | None = None  # None: cells / (4 × exaggeration)
    anneal: float = 1
    gains: bool = True
    max_step: float = 5
    decay_steps: int = 0
    # The most that the logarithm of the map's scale changes in a step; 0 is the classic schedule.
    max_rescaling: float = 0
    # Steps between the checks for an open end of a rescaled schedule.
    check_every: int = 0

    @property
    def late_start(self) -> int:
        return self.early_steps + self.decay_steps

    def exaggeration_at(self, step: int) -> float:
        if not self.early_steps <= step < self.late_start:
            return self.early_exaggeration if step < self.early_steps else self.exaggeration
        # It slows towards the end, where clusters unfold and haste would break them into pieces.
        left = (self.late_start - step) / (self.decay_steps + 1)
        return self.exaggeration * (self.early_exaggeration / self.exaggeration) ** left**1.5

    def rescaling(self, slope: float) -> float:
        """The factor on the map, given the cost's derivative by the logarithm of its scale."""
        change = max(-self.max_rescaling, min(-_RESCALING_RATE * slope, self.max_rescaling))
        # exp(change), in arithmetic that every C library rounds alike.
        return (2 + change) / (2 - change)

    def expected_steps(self, step: int) -> int:
        """The length to show as progress. A rescaled run usually ends early in its late phase."""
        if not (self.open_end and self.check_every):
            return self.steps
        return min(max(self.late_start + 6 * self.check_every, step + 1), self.steps)

    def settled_from(self, steps: int) -> float:
        """The step of a run of that many from which the KL ought to be level."""
        if not self.max_rescaling:
            return 0
        has_converged = self.open_end and steps < self.steps
        return steps if has_converged else (self.late_start + steps) / 2

    def is_check(self, step: int) -> bool:
        is_late = self.open_end and self.check_every > 0 and step >= self.late_start
        return is_late and (step - self.late_start) % self.check_every == 0

    def checked(self, step: int, kl_before: float, kl: float) -> "Schedule":
        """Ends here if the KL has settled since the last check. Under exaggeration it may rise."""
        has_settled = abs(kl_before - kl) < CONVERGED * max(kl, KL_FLOOR)
        return replace(self, steps=step) if has_settled and step >= self.least_steps else self

    def momentum_at(self, step: int) -> float:
        return self.early_momentum if step < self.early_steps else self.momentum

    def rate_at(self, step: int, cells: int) -> float:
        """The learning rate, in scikit-learn's unit: its gradient has the factor 4."""
        rate = self.learning_rate or cells / (4 * self.exaggeration_at(step))
        progress = max(step - self.early_steps, 0) / max(self.steps - 1 - self.early_steps, 1)
        return rate * (1 - (1 - self.anneal) * min(progress, 1))

    def start_of_last(self, share: float) -> int:
        """Where the last `share` of the steps begins; for an open end, that of a default run."""
        steps = Schedule.steps if self.open_end else self.steps
        return max(self.late_start, round((1 - share) * steps))

    def is_event(self, step: int) -> bool:
        """Whether the cost is recorded after this many steps."""
        return step % RECORD_EVERY == 0 or step in (self.early_steps, self.late_start, self.steps)

    def adapted(self, history: Sequence[Progress]) -> "Schedule":
        """Closes an open phase if the newest record says that it has stalled."""
        step, kl = history[-1].step, np.array([record.kl for record in history])
        if self.open_early and step < self.early_steps and len(kl) > 2:
            falls = -np.diff(kl)
            # Until clusters begin to form, the KL does not fall at all.
            if falls.max() > 0.01 * kl[0] and falls[-1] < _EARLY_STALLED * falls.max():
                return replace(self, early_steps=step)
        if (
            self.open_end
            and not self.check_every
            and step >= max(self.least_steps, 2 * (self.early_steps + 4 * RECORD_EVERY))
        ):
            halfway = np.interp(step / 2, [record.step for record in history], kl)
            if halfway - kl[-1] < _STALLED * kl[-1]:
                return replace(self, steps=step)
        return self
