"""The labels stage: marker genes of the user's names, beside those of the clusters."""

import numpy as np
import pandas as pd

from cellsne.analysis.marker_tables import rank_genes_groups
from cellsne.core.groups import LABEL, Groups
from cellsne.stages import filter, markers, normalize
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Context, Results, Stage
from cellsne.stages.markers import Groupings, Markers
from cellsne.stages.parts.grouping import MOST_GROUPS
from cellsne.stages.published import Entries, Wanted

TABLE = "label_markers.csv"


def can_be_tested(names: pd.Series) -> bool:
    """Whether the kept cells' names are groups, with other cells to set them against."""
    count = names.nunique()
    return 0 < count <= min(MOST_GROUPS, len(names) // 2) and (count > 1 or names.hasnans)


def _compute(context: Context) -> Markers:
    groups = context.runner.once("groups", _group, context.columns, context.kept)
    return markers.test_groupings(context, groups, LABEL)


def _group(columns: Columns, kept: filter.Filtered) -> Groupings:
    keep = kept.cell_mask()
    names = Groups.of(columns.find()[LABEL][keep])
    return Groupings.numbered_on({LABEL: names}, is_sampled=np.zeros_like(keep))


def _entries(run: Results, wanted: Wanted) -> Entries:
    found, genes = run[STAGE], run.source.var().index
    parts = rank_genes_groups(found.test(LABEL), found.names(LABEL), genes, LABEL, wanted.raw)
    return Entries(uns={f"{key}_{LABEL}": entry for key, entry in parts.items()})


STAGE: Stage[Markers] = Stage(
    name="labels",
    version=1,
    result=Markers,
    compute=_compute,
    reads=(normalize.STAGE,),
    columns=lambda settings: [LABEL],
    reads_input=True,
    applies=markers.STAGE.applies,
    memory=markers.STAGE.memory,
    entries=_entries,
    tables={TABLE: lambda run: run[STAGE].table(run.source.var())},
)
