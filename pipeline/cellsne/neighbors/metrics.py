"""The metrics that are Euclidean after a change of the rows, and so run on the fast path."""

from collections.abc import Sequence

import numpy as np

from cellsne.errors import InputError
from cellsne.neighbors.exact import rescaled, scale_for
from cellsne.records import Rows, join

FAST = ("euclidean", "l2", "sqeuclidean", "cosine", "correlation")
_ANGULAR = ("cosine", "correlation")


def checked_rows(blocks: Sequence[Rows]) -> np.ndarray:
    x = join(blocks).x
    low, high = x.min(axis=0), x.max(axis=0)
    if not np.isfinite([low, high]).all():
        raise InputError(
            f"Row {np.argmin(np.isfinite(x).all(axis=1))} holds NaN or infinity.",
            "Remove the row, or fill in its values.",
        )
    if (low == high).all():
        raise InputError(
            f"All {len(x):,} cells are identical, so there is nothing to map.",
            "Check that the input is the matrix that you meant.",
        )
    return x


def euclidean_form(blocks: Sequence[Rows], metric: str) -> tuple[np.ndarray, float]:
    """Rows whose Euclidean neighbours are the metric's, and the factor that they were scaled by."""
    x = checked_rows(blocks)
    x = rescaled(x, scale := scale_for(x))
    if metric not in _ANGULAR:
        return x, scale
    if metric == "correlation":
        x -= x.mean(axis=1, keepdims=True)
    length = np.sqrt(np.square(x).sum(axis=1, keepdims=True))
    x /= np.where(length > 0, length, 1)
    # A row with no direction is put at right angles to all others: at distance 1, as is usual.
    return (x if length.all() else np.hstack([x, length == 0], dtype=np.float32)), 1.0


def distance(squared: np.ndarray, metric: str, scale: float) -> np.ndarray:
    """The metric's own distances, from squared ones between rows in Euclidean form."""
    if metric in _ANGULAR:
        return squared / 2
    if metric == "sqeuclidean":
        return rescaled(squared, scale**-2)
    return rescaled(np.sqrt(squared), 1 / scale)
