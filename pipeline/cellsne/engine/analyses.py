"""Stages that rest on the user's names or columns: comparisons, suggestions, markers of names.

They are added to a finished run, and stay with it only as long as what they read stays the same.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cellsne.core.groups import LABEL
from cellsne.engine import graph
from cellsne.engine.driver import Driver
from cellsne.engine.keys import Planner
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.settings import Settings
from cellsne.stages import labels
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Stage
from cellsne.store import manifest as layout


def add_analysis(driver: Driver, run: StoredRun, *stages: Stage) -> StoredRun:
    """Add the stages in order, in place of their earlier results."""
    run = _without(run, *stages)
    for stage in stages:
        if stage.reads_input:
            run = with_counts(run)
        run = driver.add(run, stage)
    return run


def with_counts(run: StoredRun) -> StoredRun:
    """Raises InputError if the counts are read where they lie, and are gone or changed."""
    if run.source.original is None:
        return run
    run.check_input()
    return replace(run, is_input_checked=True)


def update_label_markers(driver: Driver, run: StoredRun) -> StoredRun:
    """Test the user's names as they are now, if the run tests markers and has names to test."""
    stage = labels.STAGE
    if stage.applies(run.settings):
        try:
            names = Columns(run, (LABEL,)).find()[run.kept.cell_mask()]
            if LABEL in names and labels.can_be_tested(names[LABEL]):
                return add_analysis(driver, run, stage)
        except InputError as error:
            warn(f"The names get no markers. {error.cause} {error.remedy}")
    if stage.name in run.manifest["stages"]:
        run = _without(run, stage)
        layout.keep_map(run.storage, dict(run.manifest))
        layout.write_manifest(run.storage, dict(run.manifest))
    return run


def carry_over(driver: Driver, run: StoredRun, previous: Mapping[str, Any]) -> StoredRun:
    """After `cellsne run`: keep, and repair, the analyses of the `previous` manifest that hold."""
    folders = previous.get("stages", {})
    for stage in graph.ANALYSES:
        if stage.name not in folders or stage is labels.STAGE:
            continue
        then = Settings.stored(previous["settings"])
        settings = run.settings.updated(**{name: getattr(then, name) for name in stage.settings})
        recorded = run.manifest
        adopted = recorded.get("adopted", {})
        planner = Planner(run.storage, recorded["fingerprint"], settings, adopted, run.labels)
        try:
            if planner.plan([stage], recorded["stages"]).folders[stage.name] == folders[stage.name]:
                run = driver.add(replace(run, settings=settings), stage)
                continue
        except InputError as error:
            warn(f"{error.cause} {error.remedy}")
        if not any(stage in other.reads for other in graph.ANALYSES):
            logging.getLogger("cellsne").info(
                f"The result of `cellsne {stage.name}` was for other cells or groups, and is no "
                "longer in the report. Run that command again."
            )
    return update_label_markers(driver, run)


def _without(run: StoredRun, *stages: Stage) -> StoredRun:
    def others(by_stage: Mapping[str, Any]) -> dict[str, Any]:
        return {name: each for name, each in by_stage.items() if name not in names}

    names = {stage.name for stage in stages}
    manifest = {**run.manifest, "stages": others(run.manifest["stages"])}
    return replace(run, manifest=manifest, finished=others(run.finished), costs=others(run.costs))
