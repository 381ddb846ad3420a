"""Each sample's quality measures before filtering, and the cells that it lost to each limit."""

from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.groups import Groups
from cellsne.engine.stored import StoredRun
from cellsne.quality.labels import names_a_batch, read_column
from cellsne.report.charts import QC
from cellsne.settings.inputs import as_tuple
from cellsne.stages.filter import LIMITS

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def sample_quality(run: StoredRun, input_obs: pd.DataFrame) -> dict[str, Any] | None:
    filtered = run.kept
    if filtered.parts is None or filtered.transform != "log1p":
        return None
    column, samples = _samples(input_obs, as_tuple(run.settings.batch_key))
    measures = filtered.cell_measures()

    def tally(cells: np.ndarray) -> list[int]:
        return np.bincount(samples.codes[cells], minlength=len(samples.names)).tolist()

    kept = filtered.cell_mask()
    lost = ~kept if filtered.selection is None else ~kept & filtered.selection.keep
    other = ~kept & ~lost
    rows = [("Cells read", samples.sizes.tolist())]
    for name, limit in filtered.limits.items():
        measure, wording = LIMITS[name]
        fails = measures[measure] < limit if name.startswith("min") else measures[measure] > limit
        rows.append((f"Removed: {wording.format(limit)}", tally(lost & fails)))
        lost &= ~fails
    if (other := other | lost).any():
        rows.append(("Doublets, or outside the subset", tally(other)))
    members = np.split(np.argsort(samples.codes, kind="stable"), np.cumsum(samples.sizes)[:-1])
    return {
        "column": column,
        "names": samples.names,
        "tally": [*rows, ("Kept", tally(kept))],
        "measures": [
            {
                "title": title,
                "unit": unit,
                "limits": [at for name, at in filtered.limits.items() if LIMITS[name][0] == key],
                "boxes": [np.quantile(measures[key][own], _QUANTILES).tolist() for own in members],
            }
            for key, (title, unit) in QC.items()
            if measures[key].any()
        ],
    }


def _samples(obs: pd.DataFrame, batch_keys: tuple[Any, ...]) -> tuple[str, Groups]:
    """Every cell is in a group, and no group is empty."""
    for name in [*batch_keys, *(name for name in obs if names_a_batch(str(name)))]:
        if name in obs and isinstance(groups := read_column(obs[name]), Groups):
            if (missing := groups.codes < 0).any():
                codes = np.where(missing, len(groups.names), groups.codes)
                groups = Groups(codes, [*groups.names, "no label"])
            return str(name), groups
    return "Sample", Groups(np.zeros(len(obs), np.int16), ["All cells"])
