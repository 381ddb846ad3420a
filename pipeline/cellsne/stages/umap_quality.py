"""The umap_quality stage: the UMAP, scored as the t-SNE map is, so that the two can be compared."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cellsne.core.blocks import Workspace
from cellsne.core.frames import pack_json, unpack_json
from cellsne.core.records import Record
from cellsne.core.stored_names import to_stored
from cellsne.quality.measures import measure, middle_scale_kept
from cellsne.stages import quality, umap
from cellsne.stages.contract import Context, Results, Stage


class Scores(Record):
    measures: np.ndarray  # JSON


@dataclass(frozen=True)
class UmapQuality:
    measures: dict[str, float | None]


def _compute(context: Context) -> UmapQuality:
    run = Results(context.settings, context.finished)
    return UmapQuality(unpack_json(context.runner.run_exclusive("score", _score, run).measures))


def _score(workspace: Workspace, run: Results) -> Scores:
    x, maps = quality.mapped_rows(run, workspace.threads), [umap.layout(run).positions]
    groups = quality.groupings(run)[run[quality.STAGE].grouping]
    measures = to_stored(measure(x, maps, groups, workspace.threads)[0])
    middle = {"nearest_percent_kept": float(middle_scale_kept(x, maps)[0])}
    return Scores(measures=pack_json(measures | middle))


def _summary(result: UmapQuality) -> Iterator[str]:
    yield f"neighbours kept by the UMAP {result.measures['neighbours_kept']:.2f}"


STAGE: Stage[UmapQuality] = Stage(
    name="umap_quality",
    version=1,
    result=UmapQuality,
    compute=_compute,
    summary=_summary,
    reads=(umap.STAGE, quality.STAGE),
    settings=("umap",),
    # It keeps no block to compare.
    same_result=operator.eq,
    applies=umap.STAGE.applies,
    memory=quality.STAGE.memory,
    is_exclusive=True,
    layouts=lambda run: [replace(umap.layout(run), measures=run[STAGE].measures)],
    work=quality.STAGE.work,
)
