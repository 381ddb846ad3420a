"""Harmony's sums over cells. Unlike BLAS, these products have the same bits on every CPU with FMA.

Rows come in runs, each of one batch. Arrays whose rows are written have whole lanes in a row.
"""

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels.vector.algebra import exp
from cellsne.kernels.vector.memory import read_lanes, write_lanes
from cellsne.kernels.vector.simd import LANES, if_less, largest, multiply_add, spread, total

# So many cells' memberships stay in the first-level cache.
_CACHED_ROWS = 48


@inline_kernel
def _add_product(
    a: np.ndarray,
    a_layout: tuple[int, int, int],
    b: np.ndarray,
    b_start: int,
    out: np.ndarray,
    out_start: int,
    shape: tuple[int, int, int],
) -> None:
    """out += a · b, within flat arrays. `a_layout` is its start and its steps by row and column."""
    (a_start, down, along), (rows, inner, width) = a_layout, shape
    for row in range(0, rows, 4):
        # Four rows share each load of b. At the end, the last row stands in for any missing.
        r0, r1, r2, r3 = row, min(row + 1, rows - 1), min(row + 2, rows - 1), min(row + 3, rows - 1)
        for lane in range(0, width, LANES):
            at = out_start + lane
            s0, s1 = read_lanes(out, at + r0 * width), read_lanes(out, at + r1 * width)
            s2, s3 = read_lanes(out, at + r2 * width), read_lanes(out, at + r3 * width)
            for j in range(inner):
                column, values = a_start + j * along, read_lanes(b, b_start + j * width + lane)
                s0 = multiply_add(a[np.uint64(column + r0 * down)], values, s0)
                s1 = multiply_add(a[np.uint64(column + r1 * down)], values, s1)
                s2 = multiply_add(a[np.uint64(column + r2 * down)], values, s2)
                s3 = multiply_add(a[np.uint64(column + r3 * down)], values, s3)
            write_lanes(out, at + r0 * width, s0)
            write_lanes(out, at + r1 * width, s1)
            write_lanes(out, at + r2 * width, s2)
            write_lanes(out, at + r3 * width, s3)


@lean_kernel
def add_products(
    a: np.ndarray,
    tables: np.ndarray,
    runs: np.ndarray,
    out: np.ndarray,
    inner: int,
    a_width: int,
    width: int,
) -> None:
    """For each (start, stop, table) of `runs`: out[start:stop] += a[start:stop, :inner] · table."""
    for run in range(len(runs)):
        start, stop, table = runs[run, 0], runs[run, 1], runs[run, 2]
        layout, shape = (start * a_width, a_width, 1), (stop - start, inner, width)
        _add_product(a, layout, tables, table * inner * width, out, start * width, shape)


@lean_kernel
def add_weighted_sums(
    x: np.ndarray, weights: np.ndarray, runs: np.ndarray, tables: np.ndarray, dims: int, width: int
) -> None:
    """For each (start, stop, table) of `runs`: table += x[start:stop]ᵀ · weights[start:stop]."""
    for run in range(len(runs)):
        for start in range(runs[run, 0], runs[run, 1], _CACHED_ROWS):
            shape = dims, min(_CACHED_ROWS, runs[run, 1] - start), width
            table = runs[run, 2] * dims * width
            _add_product(x, (start * dims, 1, dims), weights, start * width, tables, table, shape)


@lean_kernel
def soften(
    logits: np.ndarray, bias: np.ndarray, runs: np.ndarray, counts: np.ndarray, width: int
) -> None:
    """Turns each row, plus its run's row of `bias`, into its softmax, and adds that to `counts`."""
    for run in range(len(runs)):
        table = runs[run, 2] * width
        for row in range(runs[run, 0] * width, runs[run, 1] * width, width):
            highest, mass = spread(-np.inf), spread(0.0)
            for lane in range(0, width, LANES):
                logit = read_lanes(logits, row + lane) + read_lanes(bias, table + lane)
                write_lanes(logits, row + lane, logit)
                highest = if_less(highest, logit, logit, highest)
            top = largest(highest)
            for lane in range(0, width, LANES):
                weight = exp(read_lanes(logits, row + lane) - top)
                write_lanes(logits, row + lane, weight)
                mass += weight
            factor = 1 / total(mass)
            for lane in range(0, width, LANES):
                share = read_lanes(logits, row + lane) * factor
                write_lanes(logits, row + lane, share)
                write_lanes(counts, table + lane, read_lanes(counts, table + lane) + share)
