"""What a run found out about its map, as plain values."""

from typing import Any

import numpy as np

from cellsne.quality.stability import verdict
from cellsne.stages import quality
from cellsne.stages.contract import Results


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
