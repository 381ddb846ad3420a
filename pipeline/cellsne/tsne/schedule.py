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


class Progress(NamedTuple):
    """The state after `step` steps. The KL is that of P itself, without exaggeration."""

    step: int
    kl: float
    gradient_norm: float
    exaggeration: float


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """An early phase and a late one. With the `open_` flags, their lengths are upper limits."""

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

    def exaggeration_at(self, step: int) -> float:
        return self.early_exaggeration if step < self.early_steps else self.exaggeration

    def momentum_at(self, step: int) -> float:
        return self.early_momentum if step < self.early_steps else self.momentum

    def rate_at(self, step: int, cells: int) -> float:
        """In scikit-learn's unit: the gradient that it multiplies has the factor 4."""
        rate = self.learning_rate or cells / (4 * self.exaggeration_at(step))
        progress = max(step - self.early_steps, 0) / max(self.steps - 1 - self.early_steps, 1)
        return rate * (1 - (1 - self.anneal) * min(progress, 1))

    def start_of_last(self, share: float) -> int:
        """Where the last `share` of the steps begins; for an open end, that of a default run."""
        steps = Schedule.steps if self.open_end else self.steps
        return max(self.early_steps, round((1 - share) * steps))

    def is_event(self, step: int) -> bool:
        """Whether the cost is recorded after this many steps."""
        return step % RECORD_EVERY == 0 or step in (self.early_steps, self.steps)

    def adapted(self, history: Sequence[Progress]) -> "Schedule":
        """Closes an open phase if the newest record says that it has stalled."""
        step, kl = history[-1].step, np.array([record.kl for record in history])
        if self.open_early and step < self.early_steps and len(kl) > 2:
            falls = -np.diff(kl)
            # Until clusters begin to form, the KL does not fall at all.
            if falls.max() > 0.01 * kl[0] and falls[-1] < _EARLY_STALLED * falls.max():
                return replace(self, early_steps=step)
        if self.open_end and step >= max(
            self.least_steps, 2 * (self.early_steps + 4 * RECORD_EVERY)
        ):
            halfway = np.interp(step / 2, [record.step for record in history], kl)
            if halfway - kl[-1] < _STALLED * kl[-1]:
                return replace(self, steps=step)
        return self
