"""Columns added to tables of cells or genes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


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
