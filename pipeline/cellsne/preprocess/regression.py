"""Covariates of cells, and their linear effects on genes.

The residuals X - CB are dense, so they are never formed. With centred, uncorrelated covariates C
of unit variance, their covariance is that of X less BᵀB, and their scores are X's less C(BL).
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cellsne.core.records import Record
from cellsne.errors import InputError, warn

MOST_LEVELS = 100


class Covariates(Record):
    basis: np.ndarray  # (kept cells, covariates): C
    offsets: np.ndarray  # where each block's cells begin

    def of_block(self, index: int) -> np.ndarray:
        return self.rows(*self.rows(index, index + 2).offsets.tolist()).basis


class Effects(Record):
    slopes: np.ndarray  # (covariates, genes): B


def whitened(table: pd.DataFrame) -> np.ndarray:
    """C for these columns. One of labels stands for an indicator of each label."""
    design = np.column_stack([values for name in table for values in _as_numbers(table[name])])
    design -= design.mean(axis=0)
    spread = design.std(axis=0)
    design /= np.where(spread > 0, spread, np.inf)
    variances, axes = np.linalg.eigh(design.T @ design / (len(design) - 1))
    independent = variances > 1e-10
    return design @ (axes[:, independent] / np.sqrt(variances[independent]))


def _as_numbers(column: pd.Series) -> Iterable[np.ndarray]:
    is_numeric = column.dtype.kind in "biuf"
    values = column.to_numpy(float, na_value=np.nan) if is_numeric else column.factorize()[0]
    if (missing := ~np.isfinite(values) if is_numeric else values < 0).any():
        raise InputError(
            f'--regress-out: {missing.sum():,} kept cells have no "{column.name}", the first '
            f"being {column.index[missing][0]}.",
            "Give them a value, or leave them out with --subset.",
        )
    if values.min() == values.max():
        warn(f'All kept cells have the same "{column.name}", so --regress-out removes nothing.')
        return [np.zeros(len(values))]
    if is_numeric:
        return [values]
    if values.max() >= min(MOST_LEVELS, len(values) // 2):
        raise InputError(
            f'--regress-out: "{column.name}" is text, with {values.max() + 1:,} different values.',
            "Name a column of numbers or of a few labels. For many batches, use --batch-key.",
        )
    return [(values == level).astype(float) for level in range(1, values.max() + 1)]
