"""Fills in what the settings leave open, from the preset and the number of cells."""

import math
from dataclasses import replace
from typing import Any

from cellsne.embedding.tsne.optimizer import Method
from cellsne.embedding.tsne.sampled import FLOOR, SAMPLED_FROM
from cellsne.embedding.tsne.schedule import AUTO_LIMIT, Schedule
from cellsne.errors import InputError, warn
from cellsne.settings.mapping import MapSettings

DEFAULT_PERPLEXITY = 30.0
NEIGHBORS_PER_PERPLEXITY = 3
EXACT_LIMIT = 10_000
OWN_STARTS = ("pca", "random", "sample")
# As `FLOOR`, in a classic early phase. Both fall with θ below its default, so that θ = 0 is exact.
_EARLY_FLOOR = 0.75
# Under the usual exaggeration and rate the repulsion is weak and steady. It divides RECORD_EVERY.
_EARLY_HOLD, _HELD_FROM = 5, 20_000
# The phases of a rescaled schedule from this many cells on. Fewer cells, whose steps are cheap and
# whose maps have less to gain, get phases that are longer by up to the given factor.
_EARLY_STEPS, _DECAY_STEPS, _CHECK_EVERY, _BRISK_FROM, _SLOWEST = 30, 90, 8, 60_000, 3.5
# A random start has to find the global shape that principal components bring with them.
_EARLY_STEPS_FROM_RANDOM = 150
# Without a decay, a map that grew at full pace would break its clusters into pieces.
_MAX_RESCALING, _MAX_RESCALING_WITHOUT_DECAY = 0.06, 0.015
# The rescaled phases are as short as the default pace allows.
_PACE = ("learning_rate", "early_momentum", "momentum", "anneal", "gains", "max_step")

_DEFAULT = {
    "init": "pca",
    "n_iter": 750,
    "early_iter": 250,
    "early_exaggeration": 12.0,
    "exaggeration": 1.0,
    "early_momentum": 0.8,
    "learning_rate": "auto",
}
_PRESETS: dict[str, dict[str, Any]] = {
    "default": _DEFAULT,
    "classic": _DEFAULT,
    # The experiments of van der Maaten and Hinton. Their rate of 100 is in scikit-learn's unit.
    "textbook": _DEFAULT
    | {
        "init": "random",
        "n_iter": 1000,
        "early_exaggeration": 4.0,
        "early_momentum": 0.5,
        "learning_rate": 100.0,
    },
    "atlas": _DEFAULT | {"init": "sample", "exaggeration": 4.0},
}


def chosen(settings: MapSettings, name: str) -> Any:
    """The setting, or the preset's value if it is unset."""
    value = getattr(settings, name)
    return _PRESETS[settings.preset][name] if value is None else value


def perplexities(settings: MapSettings, cells: int, *, quiet: bool = False) -> tuple[float, ...]:
    """The default shrinks to fit; a value that was typed and cannot be met is refused."""
    if cells < 2:
        raise InputError(
            f"A map needs at least 2 cells, and there is {cells} sample.", "Give more cells."
        )
    if settings.perplexity is None:
        fitting = max(1.0, (cells - 1) / NEIGHBORS_PER_PERPLEXITY)
        if fitting < DEFAULT_PERPLEXITY and not quiet:
            warn(f"With only {cells} cells, the perplexity is {fitting:.3g} instead of 30.")
        return (min(fitting, DEFAULT_PERPLEXITY),)
    given = (
        settings.perplexity if isinstance(settings.perplexity, tuple) else (settings.perplexity,)
    )
    if max(given) >= cells:
        raise InputError(
            f"The perplexity ({max(given):g}) must be less than the number of cells ({cells}).",
            f"Leave it unset, or use about {max(1, (cells - 1) // NEIGHBORS_PER_PERPLEXITY)}.",
        )
    return tuple(map(float, given))


def neighbor_count(settings: MapSettings, cells: int, scales: tuple[float, ...]) -> int:
    if settings.method != "exact":
        return min(cells - 1, int(NEIGHBORS_PER_PERPLEXITY * max(scales)))
    if cells > EXACT_LIMIT:
        raise InputError(
            f"The exact method takes at most {EXACT_LIMIT:,} cells, and there are {cells:,}: its "
            "time and memory grow with their square.",
            "Use the barnes_hut method, with a small theta if you need precision.",
        )
    return cells - 1


def is_rescaled(settings: MapSettings) -> bool:
    if settings.schedule != "auto":
        return settings.schedule == "rescaled"
    usual = MapSettings()
    return (
        settings.preset != "classic"
        and settings.kernel == "student"
        and all(chosen(settings, name) == chosen(usual, name) for name in _PACE)
    )


def schedule(settings: MapSettings, cells: int) -> Schedule:
    classic = _classic_schedule(settings)
    if not is_rescaled(settings):
        return classic
    slowness = min(max(math.sqrt(_BRISK_FROM / cells), 1), _SLOWEST)
    early, decay = round(_EARLY_STEPS * slowness), round(_DECAY_STEPS * slowness)
    if chosen(settings, "init") == "random":
        early = max(early, _EARLY_STEPS_FROM_RANDOM)
    # Annealing needs to know the last step.
    open_end = settings.n_iter == "auto" or (settings.n_iter is None and settings.anneal == 1)
    steps = AUTO_LIMIT if open_end else classic.steps
    if settings.early_iter is not None:
        early, decay = settings.early_iter, 0
    elif not open_end:
        # The two phases share three quarters of the steps, as they do of a run left to converge.
        early = round(0.75 * steps * early / (early + decay))
        decay = round(0.75 * steps) - early
    return replace(
        classic,
        steps=steps,
        early_steps=early,
        decay_steps=decay,
        open_end=open_end,
        open_early=False,
        max_rescaling=_MAX_RESCALING if decay else _MAX_RESCALING_WITHOUT_DECAY,
        check_every=round(_CHECK_EVERY * slowness),
    )


def _classic_schedule(settings: MapSettings) -> Schedule:
    n_iter, rate = chosen(settings, "n_iter"), chosen(settings, "learning_rate")
    steps = AUTO_LIMIT if n_iter == "auto" else n_iter
    early_steps = chosen(settings, "early_iter")
    return Schedule(
        steps=steps,
        early_steps=min(early_steps, steps // 3) if settings.early_iter is None else early_steps,
        open_end=n_iter == "auto",
        open_early=n_iter == "auto" and settings.early_iter is None,
        # The density term raises the KL, which must not end the run before the term has acted.
        least_steps=Schedule.steps if settings.density_weight else 0,
        early_exaggeration=chosen(settings, "early_exaggeration"),
        exaggeration=chosen(settings, "exaggeration"),
        early_momentum=chosen(settings, "early_momentum"),
        momentum=settings.momentum,
        learning_rate=None if rate == "auto" else rate,
        anneal=settings.anneal,
        gains=settings.gains,
        max_step=settings.max_step,
    )


def can_close_gaps(settings: MapSettings) -> bool:
    """The classic schedule ends before islands drift apart, and exaggeration is meant to gape."""
    is_plain = settings.kernel == "student" and chosen(settings, "exaggeration") <= 1
    return is_rescaled(settings) and is_plain and settings.dims > 1


def samples_edges(settings: MapSettings, cells: int) -> bool:
    is_coarse = settings.method != "exact" and settings.theta >= MapSettings.theta
    return is_coarse and cells >= SAMPLED_FROM and is_rescaled(settings)


def method(settings: MapSettings, cells: int) -> Method:
    theta = 0 if settings.method == "exact" else settings.theta
    perplexity = max(perplexities(settings, cells, quiet=True))
    unit = min(theta / MapSettings.theta, 1) / perplexity if cells >= SAMPLED_FROM else 0
    steps = schedule(settings, cells)
    is_steady = steps.early_exaggeration >= Schedule.early_exaggeration and not steps.learning_rate
    holds = is_steady and cells >= _HELD_FROM and theta >= MapSettings.theta
    return Method(
        schedule=steps,
        # A short early phase would not repay laying out edges of its own.
        early_floor=(FLOOR if steps.max_rescaling else _EARLY_FLOOR) * unit,
        floor=FLOOR * unit,
        sampled=samples_edges(settings, cells),
        early_hold=_EARLY_HOLD if holds else 1,
        kernel=settings.kernel,
        dof=settings.dof,
        # On a line the nearest whole nodes carry more of the force, and a finer tree costs little.
        theta=theta / 2 if settings.dims == 1 else theta,
        seed=settings.seed,
        closes_gaps=settings.close_gaps and can_close_gaps(settings),
        # A map from the user's own start keeps that orientation.
        may_turn=chosen(settings, "init") in OWN_STARTS,
    )
