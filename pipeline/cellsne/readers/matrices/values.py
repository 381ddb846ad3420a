"""What kind of values a matrix holds, decided from the values and never from a flag in `uns`."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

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
    cells = _some_cells(rows)
    step = _first_step(cells)
    if step is not None:
        return "logged" if step == "logarithmic" else "fractional"
    if any(_depth_spread(cells, base) < 0.01 for base in _BASES):
        return "logged"
    # Corrected counts stay near whole numbers, and their exponential is all one gene's.
    top_share = np.median([np.expm1(cell.max()) / np.expm1(cell).sum() for cell in cells])
    return "fractional" if off_whole.mean() < 0.18 or top_share > 0.25 else "logged"


def log_base(rows: Csr) -> float | None:
    """The base of logged values, if one of the usual ones fits far better than the others."""
    cells = _some_cells(rows)
    for misfit, most in ((_step_misfit, 0.02), (_depth_spread, 0.01)):
        (best, base), (second, _), _ = sorted((misfit(cells, base), base) for base in _BASES)
        if best < most and second > 5 * best + 1e-4:
            return base
    return None


def stated_log_base(uns: Any) -> float | None:
    """The base that `scanpy.pp.log1p` recorded, in `uns` in memory or on disk."""
    with suppress(KeyError, TypeError, ValueError, IndexError):
        base = uns["log1p"]["base"]
        base = float(base[()] if hasattr(base, "shape") else base)
        return base if 1 < base < np.inf else None
    return None


def _some_cells(rows: Csr) -> list[np.ndarray]:
    filled = np.flatnonzero(np.diff(rows.indptr))
    some = filled[:: max(1, -(-len(filled) // (_WINDOWS * _WINDOW_CELLS)))]
    return [rows.data[rows.indptr[row] : rows.indptr[row + 1]].astype(np.float64) for row in some]


def _first_step(cells: list[np.ndarray]) -> str | None:
    """A cell's two smallest values came from counts of 1 and 2: on which scale are they so?"""
    linear = _step_misfit(cells, None)
    logarithmic = min(_step_misfit(cells, base) for base in _BASES)
    if min(linear, logarithmic) > 0.02:
        return None
    return "linear" if linear <= logarithmic else "logarithmic"


def _step_misfit(cells: list[np.ndarray], base: float | None) -> float:
    """How far the ratio of a cell's two smallest values is from 2, once any logarithm is undone."""
    pairs = np.array([pair for cell in cells if len(pair := np.unique(cell)[:2]) == 2])
    if not len(pairs):
        return np.inf
    one, two = pairs.T if base is None else np.expm1(pairs.T * np.log(base))
    return float(np.median(np.abs(two / one - 2)))


def _depth_spread(cells: list[np.ndarray], base: float) -> float:
    """How much the cells' totals differ once the logarithm is undone. Depth scaling evens them."""
    totals = np.array([np.expm1(cell * np.log(base)).sum() for cell in cells])
    return float(np.median(np.abs(totals / np.median(totals) - 1))) if len(totals) > 2 else np.inf
