"""Rows whose distances float32 cannot hold: those far from the origin, or beside a huge value."""

from collections.abc import Callable

import numpy as np

from cellsne.errors import InputError

# Beyond this ratio of the values to their spread, float32 keeps under 12 bits of a difference.
_MOST_OFFSET = 2.0**12
# Under this, the squared distance of close neighbours may underflow.
_SMALLEST_DIFFERENCE = 2.0**-52
_SAMPLED_ROWS = 1000
_SHIFT_INVARIANT = (
    *("euclidean", "l2", "sqeuclidean", "seuclidean", "mahalanobis"),
    *("manhattan", "l1", "cityblock", "chebyshev", "minkowski"),
)


def _sample(x: np.ndarray) -> np.ndarray:
    return x[:: len(x) // _SAMPLED_ROWS + 1].astype(np.float64)


def usual_difference(x: np.ndarray) -> float:
    """By how much two unequal rows usually differ, in the column where they differ most."""
    with np.errstate(invalid="ignore"):
        differences = np.abs(np.diff(_sample(x), axis=0)).max(axis=1, initial=0)
    unequal = differences[differences > 0]
    return float(np.quantile(unequal, 0.5, method="lower")) if len(unequal) else np.inf


def offset_of(x: np.ndarray) -> np.ndarray | None:
    """The middle of the rows, if it lies so far out that float32 would blur them together."""
    middle = np.quantile(_sample(x), 0.5, axis=0, method="lower")
    return middle if np.abs(middle).max() > _MOST_OFFSET * usual_difference(x) else None


def without_offset(x: np.ndarray, offset: np.ndarray, metric: str | Callable) -> np.ndarray:
    """Rows with the same distances. A metric that depends on the origin gets none."""
    if metric in _SHIFT_INVARIANT:
        return x - offset
    if metric == "correlation":
        x = x - x.mean(axis=1, keepdims=True)
    if np.abs(_sample(x)).max() > _MOST_OFFSET**1.5 * usual_difference(x):
        raise InputError(
            f"The rows lie around {np.abs(offset).max():.3g} and differ by only about "
            f"{usual_difference(x):.3g}, which this metric cannot resolve in 32-bit numbers.",
            "Subtract each column's mean, or use the euclidean metric.",
        )
    return x


def require_resolved(difference: float, scale: float, row: Callable[[], int], value: float) -> None:
    """Refuses a `value` so huge that, with all scaled to fit it, a usual `difference` is lost."""
    if difference * scale < _SMALLEST_DIFFERENCE:
        raise InputError(
            f"Row {row()} holds a value of size {value:.3g}, while most rows differ by about "
            f"{difference:.3g}. Beside it, the distances between the others would round to zero.",
            "If it stands for a missing value, remove the row or fill the value in.",
        )
