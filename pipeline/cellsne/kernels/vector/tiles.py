"""Turns rows into tiles: sixteen rows side by side, one register for each of their columns."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from cellsne.kernels._jit import inline_kernel, intrinsic
from cellsne.kernels._numba_internals import array_struct
from cellsne.kernels.vector.memory import access
from cellsne.kernels.vector.simd import INT, LANES, pick, register

# Columns are moved this many at a time.
COLUMNS = 4
_HALF = LANES // 2
_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Zeros that begin at a cache line, so that no load of a tile or a strip straddles two."""
    size, item = math.prod(shape), np.dtype(dtype).itemsize
    flat: np.ndarray = np.zeros(size + _CACHE_LINE // item, dtype)
    start = -flat.ctypes.data % _CACHE_LINE // item
    return flat[start : start + size].reshape(shape)


def _interleaved(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, run: int) -> list[ir.Value]:
    """Runs of lanes from `a` and `b` in turn, within each 128 bits: the low ones, then the high."""
    order = (0, _HALF, 1, _HALF + 1) if run == 1 else (0, 1, _HALF, _HALF + 1)
    return [
        pick(builder, a, [start + high + lane for start in (0, COLUMNS) for lane in order], b)
        for high in (0, 2)
    ]


@intrinsic
def _transpose(_: Any, tiles: Any, index: Any, rows: Any, starts: Any, column: Any) -> Any:
    """Four columns of the eight rows that begin at `starts`, into half the lanes of a tile."""

    def emit(context: Any, builder: ir.IRBuilder, at: Any, *values: ir.Value) -> None:
        target, source, first, offset = values
        data, four = array_struct(context, builder, rows, source).data, register(COLUMNS)
        row_starts = (builder.gep(data, [builder.extract_value(first, n)]) for n in range(_HALF))
        pointers = (builder.gep(start, [offset]) for start in row_starts)
        own = [builder.load(builder.bitcast(each, four.as_pointer()), align=4) for each in pointers]
        a, b, c, d = (pick(builder, own[n], range(_HALF), own[n + COLUMNS]) for n in range(COLUMNS))
        pairs = zip(_interleaved(builder, a, b, 1), _interleaved(builder, c, d, 1), strict=True)
        columns = (each for pair in pairs for each in _interleaved(builder, *pair, 2))
        for n, each in enumerate(columns):
            builder.store(each, builder.gep(at(target, register(_HALF)), [INT(2 * n)]), align=4)

    return access(types.void, tiles, (types.intp, rows, starts, types.intp), emit)


@inline_kernel
def four_starts(numbers: np.ndarray, first: int, stride: int) -> tuple[Any, ...]:
    """Where the rows `numbers[first : first + 4]` begin in a flat array."""
    at = np.uint64(first)
    return (
        numbers[at] * stride,
        numbers[at + np.uint64(1)] * stride,
        numbers[at + np.uint64(2)] * stride,
        numbers[at + np.uint64(3)] * stride,
    )


@inline_kernel
def write_tile(tiles: Any, index: int, rows: Any, width: int, numbers: Any, first: int) -> None:
    """Stores from `index` on the first `width` columns of `rows[numbers[first : first + 16]]`.

    Items have 32 bits. Both arrays need room for a width rounded up to a multiple of `COLUMNS`.
    """
    for half in range(0, LANES, _HALF):
        at, stride = first + half, rows.shape[1]
        starts = four_starts(numbers, at, stride) + four_starts(numbers, at + 4, stride)
        for column in range(0, width, COLUMNS):
            _transpose(tiles, index + column * LANES + half, rows, starts, column)


@intrinsic
def write_totals(_: Any, array: Any, index: Any, four: Any) -> Any:
    """Stores the `simd.total` of each of four, with its bits and in half the instructions."""

    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, given: ir.Value) -> None:
        def added(a: ir.Value, b: ir.Value, lanes: Sequence[int], step: int) -> ir.Value:
            others = [lane + step for lane in lanes]
            return builder.fadd(pick(builder, a, lanes, b), pick(builder, a, others, b))

        values = (builder.extract_value(given, [n, 0]) for n in range(4))
        a, b, c, d = (added(each, each, range(_HALF), _HALF) for each in values)
        fours = (0, 1, 2, 3, 8, 9, 10, 11)
        twos = added(added(a, c, fours, 4), added(b, d, fours, 4), (0, 1, 8, 9, 4, 5, 12, 13), 2)
        builder.store(added(twos, twos, (0, 2, 4, 6), 1), at(i, register(4)), align=4)

    return access(types.void, array, (types.intp, four), emit)
