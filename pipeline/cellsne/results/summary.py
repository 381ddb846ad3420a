"""What a run found out about its map, as columns and plain values."""

from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.groups import RELIABILITY, STABILITY, TSNE_CLUSTER, Groups
from cellsne.quality.diagnoses import diagnose
from cellsne.quality.stability import verdict
from cellsne.stages import clusters, quality
from cellsne.stages.contract import Results


def obs_columns(run: Results) -> dict[str, Any]:
    """Those of the finished stages."""
    columns: dict[str, Any] = {}
    if "doublets" in run:
        columns |= run["doublets"].columns(run.kept.cell_mask())
    if clusters.STAGE in run:
        columns |= {
            name: _categorical(each) for name, each in run[clusters.STAGE].columns().items()
        }
    if quality.STAGE in run:
        cells = run[quality.STAGE].cells
        columns[TSNE_CLUSTER] = _categorical(Groups.numbered(cells.cluster))
        columns[RELIABILITY] = cells.reliability
    if "sweep" in run:
        columns[STABILITY] = run["sweep"].scores.stability
    return columns


def _categorical(groups: Groups) -> pd.Categorical:
    return pd.Categorical.from_codes(groups.codes, pd.Index(groups.names, dtype=object))


def uns_entry(run: Results) -> dict[str, Any]:
    found = run[quality.STAGE]
    return {
        **{name: value for name, value in found.scores().items() if value is not None},
        "kl": run.map.kl,
        "grouping": found.grouping,
        "diagnoses": {
            each.name: f"{each.title}. {each.finding} {each.remedy}"
            for each in diagnose(found.symptoms)
        },
    }


def group_stability(run: Results) -> dict[str, list[dict[str, Any]]]:
    """For the labels and for the clusters, a row of the sweep's scores for each group."""
    scores = run["sweep"].scores
    tables = {}
    for number, (column, groups) in enumerate(quality.groupings(run).items()):
        stability = groups.means(scores.stability[:, None])[:, 0]
        rows = zip(groups.names, groups.sizes, scores.cohesion(number), stability, strict=True)
        tables[column] = [
            {
                "name": name,
                "cells": int(size),
                "cohesion": None if np.isnan(cohesion) else float(cohesion),
                "stability": float(mean),
                "verdict": verdict(float(cohesion)),
            }
            for name, size, cohesion, mean in rows
        ]
    return tables
