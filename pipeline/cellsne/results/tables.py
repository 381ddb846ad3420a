"""`obs` and `var` of a run: the input's own columns, and Scanpy's for quality and gene choice."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.frames import unpack_json
from cellsne.stages import normalize
from cellsne.stages.contract import Results


def cell_table(run: Results, input_obs: pd.DataFrame | None = None) -> pd.DataFrame:
    """The kept cells, in input order."""
    obs = run.cell_metadata.obs() if input_obs is None else input_obs
    keep = run.kept.cell_mask()
    return with_columns(obs if keep.all() else obs[keep], run.kept.quality_columns())


def gene_table(run: Results, *, all_genes: bool = False) -> pd.DataFrame:
    """The chosen genes, or all those of the input. A stored representation has none."""
    var = with_columns(run.source.var(), gene_columns(run))
    return var if all_genes or var.empty else var[var["highly_variable"]]


def gene_columns(run: Results) -> dict[str, np.ndarray]:
    """What the run found out about each gene of the input."""
    filtered, choice = run.kept, run[normalize.STAGE].gene_table
    table = filtered.gene_table
    if table is None or choice is None:
        return {}
    columns = {}
    if filtered.transform == "log1p":
        columns = {
            "mt": table.mt,
            "n_cells_by_counts": table.n_cells_by_counts,
            "mean_counts": table.total_counts / filtered.input_cells,
            "pct_dropout_by_counts": 100 * (1 - table.n_cells_by_counts / filtered.input_cells),
            "total_counts": table.total_counts,
            "n_cells": table.n_cells,
        }
    places = np.flatnonzero(table.keep)
    for name in unpack_json(choice.columns):
        columns[name] = scatter(choice.block[name], places, filtered.input_genes)
    return columns


def scatter(values: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """`values` at `places` of a longer array. The rest is NaN, or zero in a type without NaN."""
    out = np.full(
        (size, *values.shape[1:]), np.nan if values.dtype.kind == "f" else 0, values.dtype
    )
    out[places] = values
    return out


def with_columns(table: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A copy with more columns. One of the table's that differs from ours stays, as NAME_input."""
    table = table.copy(deep=False)
    for name, values in columns.items():
        if name in table and not _same(table[name].to_numpy(), np.asarray(values)):
            spare = f"{name}_input"
            while spare in table:
                spare += "_input"
            table[spare] = table[name]
        table[name] = values
    return table


def _same(theirs: np.ndarray, ours: np.ndarray) -> bool:
    if theirs.dtype.kind in "biuf" and ours.dtype.kind in "biuf":
        return np.allclose(theirs, ours, equal_nan=True)
    return np.array_equal(theirs.astype(str), ours.astype(str))
