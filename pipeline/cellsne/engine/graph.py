"""The graph of stages, which follows from what each declares that it reads."""

from collections.abc import Iterable

from cellsne.errors import InputError
from cellsne.settings import Settings
from cellsne.settings.values import did_you_mean
from cellsne.stages import (
    by_gene,
    compare,
    fine,
    ingest,
    inherited,
    labels,
    markers,
    metadata,
    pseudobulk,
    quality,
    scores,
    suggest,
    sweep,
    umap,
    umap_quality,
)
from cellsne.stages.columns import source_of
from cellsne.stages.contract import Stage

# The stages whose results hold the cell metadata; the last that applies has it all.
TABLES: tuple[Stage, ...] = (ingest.STAGE, metadata.STAGE, inherited.STAGE)
# A run computes these, and all that they read. A stage can use the columns of those before it.
GOALS: tuple[Stage, ...] = (
    scores.STAGE,
    quality.STAGE,
    fine.STAGE,
    markers.STAGE,
    umap_quality.STAGE,
)
# These can be added to a finished run, by commands of their own, and then stay with its map.
ON_REQUEST: tuple[Stage, ...] = (umap.STAGE, umap_quality.STAGE, sweep.STAGE, by_gene.STAGE)
# These are added likewise, but rest on columns that can change: see `engine.analyses`.
ANALYSES: tuple[Stage, ...] = (suggest.STAGE, pseudobulk.STAGE, compare.STAGE, labels.STAGE)


def upstream(goals: Iterable[Stage], settings: Settings | None = None) -> list[Stage]:
    """The goals and all that they read, each after its inputs. With settings, those that apply."""
    order: dict[Stage, None] = {}

    def visit(stage: Stage) -> None:
        if stage not in order:
            for read in stage.reads:
                visit(read)
            order[stage] = None

    for goal in goals:
        visit(goal)
    return [stage for stage in order if settings is None or stage.applies(settings)]


def covered_by(stage: Stage, settings: Settings) -> set[Stage]:
    """Those whose keys are part of its own. A stage that does not apply passes none on."""
    read = (covered_by(each, settings) for each in stage.reads if each.applies(settings))
    return {stage}.union(*read)


STAGES = {stage.name: stage for stage in upstream((*TABLES, *GOALS, *ON_REQUEST, *ANALYSES))}


def stage_named(name: str) -> Stage:
    if name not in STAGES:
        raise InputError(f"This cellsne has no stage called {name!r}.", "Upgrade cellsne.")
    return STAGES[name]


def of_run(settings: Settings | None = None) -> list[Stage]:
    """The stages of a whole run, in order."""
    return upstream((*TABLES, *GOALS), settings)


def requested(settings: Settings) -> list[Stage]:
    """Those that --until leaves. Any result comes with the cell metadata."""
    if settings.until is None:
        return of_run(settings)
    names = [stage.name for stage in of_run()]
    if (until := settings.until.lower()) not in names:
        raise InputError(
            f"--until cannot be {settings.until!r}.",
            did_you_mean(until, names) or f"Give one of: {', '.join(names)}.",
        )
    whole, needed = of_run(settings), upstream((*TABLES, STAGES[until]), settings)
    for stage in needed.copy():
        before = whole[: whole.index(stage)]
        sources = (source_of(name, before, settings) for name in stage.columns(settings))
        needed += upstream(filter(None, sources), settings)
    return [stage for stage in whole if stage in needed]


def readers_of(setting: str) -> list[Stage]:
    return [stage for stage in STAGES.values() if setting in stage.settings]
