"""The metrics that are Euclidean after a change of the rows, and so run on the fast path."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from cellsne.core.records import Rows, join
from cellsne.errors import InputError
from cellsne.neighbors.exact import rescaled, scale_for
from cellsne.neighbors.precision import require_resolved, usual_difference

FAST = ("euclidean", "l2", "sqeuclidean", "cosine", "correlation")
ANGULAR = ("cosine", "correlation")
# Of each block, to learn how far apart rows usually are.
_ROWS_COMPARED = 100
_ROWS_A_RUN = 32
_FAR_OUT = (
    " A run keeps 7 digits of a value: if the cells differ only beyond those, subtract each "
    "column's mean first."
)


@dataclass(frozen=True)
class EuclideanForm:
    """Changes any of the rows so that their Euclidean neighbours are the metric's."""

    metric: str
    factor: float
    # Whether some row has no direction, which takes a column more.
    has_null: bool

    @property
    def scale(self) -> float:
        """The factor on distances."""
        return 1.0 if self.metric in ANGULAR else self.factor

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = rescaled(x, self.factor)
        if self.metric not in ANGULAR:
            return x
        x = x - x.mean(axis=1, keepdims=True) if self.metric == "correlation" else x
        length = np.sqrt(np.square(x).sum(axis=1, keepdims=True))
        x = x / np.where(length > 0, length, 1)
        # A row with no direction is put at right angles to all others: at distance 1, as is usual.
        return np.hstack([x, length == 0], dtype=np.float32) if self.has_null else x


def _column_ranges(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy pays for each row that it reduces, so runs of rows are first taken as one."""
    whole, width = len(x) - len(x) % _ROWS_A_RUN, x.shape[1]
    runs = x[:whole].reshape(whole // _ROWS_A_RUN, _ROWS_A_RUN * width)
    low, high = runs.min(axis=0, initial=np.inf), runs.max(axis=0, initial=-np.inf)
    return (
        np.vstack([low.reshape(_ROWS_A_RUN, width), x[whole:]]).min(axis=0),
        np.vstack([high.reshape(_ROWS_A_RUN, width), x[whole:]]).max(axis=0),
    )


def survey(
    blocks: Sequence[Rows], metric: str, threads: int = 1
) -> tuple[EuclideanForm, np.ndarray]:
    """Refuses rows that cannot be mapped. Gives their form, and each block's first row."""

    def extent(block: Rows) -> tuple[int, np.ndarray, np.ndarray, float]:
        x = block.x
        return len(x), *_column_ranges(x), usual_difference(x[:_ROWS_COMPARED])

    def row_of_largest() -> int:
        return int(np.concatenate([np.abs(block.x).max(axis=1) for block in blocks]).argmax())

    with ThreadPoolExecutor(threads) as pool:
        lengths, lows, highs, differences = zip(*pool.map(extent, blocks), strict=True)
        low, high, first = np.min(lows, axis=0), np.max(highs, axis=0), np.cumsum([0, *lengths])
        if not np.isfinite([low, high]).all():
            is_finite = np.concatenate([np.isfinite(block.x).all(axis=1) for block in blocks])
            raise InputError(
                f"Row {np.argmin(is_finite)} holds NaN or infinity.",
                "Remove the row, or fill in its values.",
            )
        if (low == high).all():
            is_far_out = bool(np.abs(low).max() > 1e4)
            raise InputError(
                f"All {first[-1]:,} cells are identical, so there is nothing to map.",
                "Check that the input is the matrix that you meant." + _FAR_OUT * is_far_out,
            )
        form = EuclideanForm(metric, scale_for(low, high), has_null=True)
        usual = float(np.quantile(differences, 0.5, method="lower"))
        require_resolved(usual, form.factor, row_of_largest, np.abs([low, high]).max())
        is_angular = metric in ANGULAR
        has_null = is_angular and any(pool.map(lambda block: form(block.x)[:, -1].any(), blocks))
    return replace(form, has_null=has_null), first


def checked_rows(blocks: Sequence[Rows]) -> np.ndarray:
    survey(blocks, "euclidean")
    return join(blocks).x


def euclidean_form(
    blocks: Sequence[Rows], metric: str, threads: int = 1
) -> tuple[np.ndarray, float]:
    """All the rows in that form, and the factor on their distances."""
    form, first = survey(blocks, metric, threads)
    x = np.empty((first[-1], blocks[0].x.shape[1] + form.has_null), np.float32)

    def place(index: int) -> None:
        x[first[index] : first[index + 1]] = form(blocks[index].x)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(place, range(len(blocks))))
    return x, form.scale


def distance(squared: np.ndarray, metric: str, scale: float) -> np.ndarray:
    """The metric's own distances, from squared ones between rows in Euclidean form."""
    if metric in ANGULAR:
        return squared / 2
    if metric == "sqeuclidean":
        return rescaled(squared, scale**-2)
    return rescaled(np.sqrt(squared), 1 / scale)
