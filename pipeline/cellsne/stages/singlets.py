"""The singlets stage: the filters again, without the doublets."""

from dataclasses import replace

from cellsne.stages import doublets, filter
from cellsne.stages.contract import Context, Stage
from cellsne.stages.subset import Selection


def _compute(context: Context) -> filter.Filtered:
    before, found = context[filter.STAGE], context[doublets.STAGE]
    selection = context.runner.once("select", _select, before, found.calls)
    return replace(
        filter.screen(context, selection),
        dropped=before.dropped,
        outside_subset=before.outside_subset,
        doublets=found.called,
    )


def _select(filtered: filter.Filtered, calls: doublets.Calls) -> Selection:
    return Selection(keep=filtered.cell_mask() & ~calls.is_doublet)


STAGE = Stage(
    name="singlets",
    version=1,
    result=filter.Filtered,
    compute=_compute,
    summary=lambda left: [f"without them, kept {left.cells:,} cells and {left.genes:,} genes"],
    reads=(doublets.STAGE,),
    settings=("doublets",),
    reads_input=True,
    applies=lambda settings: settings.doublets == "remove",
    memory=filter.STAGE.memory,
    size=filter.STAGE.size,
    role="kept",
    work=filter.STAGE.work,
)
