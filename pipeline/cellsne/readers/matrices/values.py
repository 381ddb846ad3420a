"""What kind of values a matrix holds, decided from the values and never from a flag in `uns`."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from cellsne.core.sparse import Csr, stack

Kind = Literal["counts", "fractional", "logged", "scaled"]

_WINDOWS = 4
_WINDOW_CELLS = 128
# A narrow matrix, such as a cytometry panel, is cheap to see much more of.
_WINDOW_VALUES = 2**21
# Counts per million cannot pass this in any usual base: log2(1e6) is 19.9.
_LARGEST_LOG = 20.0
_BASES = (np.e, 2.0, 10.0)


def sample_cells(rows: Callable[[int, int], Csr], n_cells: int, width: int) -> Csr:
    """A few runs of cells from across a matrix. They depend on its content, not its format."""
    window = max(_WINDOW_CELLS, _WINDOW_VALUES // width)
    edges = np.linspace(0, n_cells, min(_WINDOWS, -(-n_cells // window)) + 1).astype(int)
    parts = []
    for start, end in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        size = window
        while start < end:
            parts.append(rows(start, min(start + size, end)))
            if len(parts[-1].data):
                break
            # A raw droplet matrix has long runs of empty barcodes.
            start, size = start + size, max(window, min(4 * size, 8192))
    return stack(parts)


def classify(rows: Csr) -> Kind:
    values = rows.data.astype(np.float64)
    if (values < 0).any():
        return "scaled"
    off_whole = np.abs(values - np.rint(values))
    if not off_whole.any():
        return "counts"
    if values.max() > _LARGEST_LOG:
        return "fractional"
    filled = np.flatnonzero(np.diff(rows.indptr))
    some = filled[:: -(-len(filled) // (_WINDOWS * _WINDOW_CELLS))]
    cells = [values[rows.indptr[row] : rows.indptr[row + 1]] for row in some]
    step = _first_step(cells)
    if step is not None:
        return "logged" if step == "logarithmic" else "fractional"
    if any(_share_one_depth(cells, base) for base in _BASES):
        return "logged"
    # Corrected counts stay near whole numbers, and their exponential is all one gene's.
    top_share = np.median([np.expm1(cell.max()) / np.expm1(cell).sum() for cell in cells])
    return "fractional" if off_whole.mean() < 0.18 or top_share > 0.25 else "logged"


def _first_step(cells: list[np.ndarray]) -> str | None:
    """A cell's two smallest values came from counts of 1 and 2: on which scale are they so?"""
    pairs = [pair for cell in cells if len(pair := np.unique(cell)[:2]) == 2]
    if not pairs:
        return None
    one, two = np.transpose(pairs)
    linear = np.median(np.abs(two / one - 2))
    logarithmic = min(
        np.median(np.abs(np.expm1(two * np.log(base)) / np.expm1(one * np.log(base)) - 2))
        for base in _BASES
    )
    if min(linear, logarithmic) > 0.02:
        return None
    return "linear" if linear <= logarithmic else "logarithmic"


def _share_one_depth(cells: list[np.ndarray], base: float) -> bool:
    """Whether undoing the logarithm gives every cell the same total, as depth scaling does."""
    totals = np.array([np.expm1(cell * np.log(base)).sum() for cell in cells])
    return len(totals) > 2 and bool(np.median(np.abs(totals / np.median(totals) - 1)) < 0.01)
