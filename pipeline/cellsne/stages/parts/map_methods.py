"""The sentences that say how a t-SNE map was made."""

from collections.abc import Iterator

from cellsne.embedding.tsne import plan
from cellsne.embedding.tsne.gaps import GRID
from cellsne.embedding.tsne.schedule import CONVERGED
from cellsne.stages.contract import Results

_KERNELS = {"student": "t-SNE", "gaussian": "symmetric SNE", "sne": "SNE"}
_STARTS = {
    "pca": "a PCA start",
    "random": "a random start",
    "sample": "the map of a sample of the cells",
}


def methods(run: Results) -> Iterator[str]:
    settings = run.settings
    kind = f"{settings.dims}-D {_KERNELS[settings.kernel]}"
    yield f"Cells were drawn on a {kind} map, from {_start(run)}."
    if run.map.fills:
        yield (
            "The empty space between its islands was then narrowed by moving each island as a "
            "rigid whole, so the widths of the gaps carry no meaning."
        )


def _start(run: Results) -> str:
    return _STARTS.get(plan.chosen(run.settings, "init"), "given positions")


def details(run: Results) -> Iterator[str]:
    settings, embedding = run.settings, run.map
    schedule = embedding.method.schedule
    theta = embedding.method.theta
    facts = [f"Barnes-Hut θ = {theta:g}" if theta else "exact forces", f"seed {settings.seed}"]
    if embedding.method.sampled:
        facts.insert(1, f"steps on sampled edges at θ = {embedding.method.step_theta:g}")
    if settings.dof != 1:
        facts.append(f"{settings.dof:g} degrees of freedom")
    if settings.density_weight:
        facts.append(f"density weight {settings.density_weight:g}")
    rate = f"{schedule.learning_rate:g}" if schedule.learning_rate else "cells / (4 × exaggeration)"
    annealed = f" annealed to {schedule.anneal:g} of that" if schedule.anneal != 1 else ""
    capped = " capped by each cell's attraction" * bool(schedule.gains and schedule.max_rescaling)
    early = min(embedding.early_steps, embedding.steps)
    decay, late = "", embedding.steps - min(schedule.late_start, embedding.steps)
    if schedule.decay_steps:
        decay = f"{embedding.steps - early - late:,} in which the exaggeration decayed, then "
    yield (
        f"The map ({', '.join(facts)}) was optimised "
        f"for {early:,} steps at exaggeration {schedule.early_exaggeration:g} and "
        f"momentum {schedule.early_momentum:g}, then {decay}{late:,} at exaggeration "
        f"{schedule.exaggeration:g} and momentum {schedule.momentum:g}, with a learning rate of "
        f"{rate} in scikit-learn's unit{annealed}, {'' if schedule.gains else 'no '}adaptive "
        f"gains{capped}, and steps of at most {schedule.max_step:g}."
    )
    if schedule.max_rescaling:
        ending = f", until the KL changed by under {CONVERGED:.1%} in {schedule.check_every} steps"
        yield (
            "After the early phase, each step also scaled the whole map, by at most "
            f"{schedule.max_rescaling:.1%}, down the gradient of the same cost"
            f"{ending if schedule.open_end else ''}."
        )
    if fills := embedding.fills:
        yield (
            f"Closing the gaps took the share of a {GRID} × {GRID} grid that holds cells from "
            f"{fills[0]:.0%} to {fills[1]:.0%}. All measures are those of the closed map."
        )
