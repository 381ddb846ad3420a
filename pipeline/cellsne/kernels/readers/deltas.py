"""Clean CSR rows as two bytes an entry: the step from the previous gene, and the count.

A byte of zero says that the step, or the value, is the next of those that did not fit.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from cellsne.kernels._jit import inline_kernel, intrinsic, lean_kernel
from cellsne.kernels.vector.memory import access
from cellsne.kernels.vector.simd import INT, LANES, pick, register
from cellsne.kernels.vector.simd_indices import WORDS

_ONE = np.uint64(1)
_LARGEST = 255


class Deltas(NamedTuple):
    offsets: np.ndarray  # (cells + 1, 3): into the bytes, `long_steps` and `other_values`
    steps: np.ndarray
    counts: np.ndarray
    long_steps: np.ndarray  # int32
    other_values: np.ndarray  # float32


@intrinsic
def _has_zero(_: Any, codes: Any, start: Any) -> Any:
    """Whether one of sixteen bytes is zero."""

    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value) -> ir.Value:
        some = builder.load(at(i, register(LANES, ir.IntType(8))), align=1)
        bits = builder.bitcast(
            builder.icmp_unsigned("==", some, some.type(None)), ir.IntType(LANES)
        )
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return access(types.boolean, codes, (types.intp,), emit)


@intrinsic
def _accumulate(_: Any, steps: Any, start: Any, before: Any) -> Any:
    """Turns sixteen steps into their running sums, counted from `before`. Returns the last."""

    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, base: ir.Value) -> ir.Value:
        sums = builder.load(at(i, WORDS), align=4)
        for half in (1, 2, 4, 8):
            # The upper half of each run gains the total of its lower half.
            lanes = [n - n % half - 1 if n & half else LANES for n in range(LANES)]
            sums = builder.add(sums, pick(builder, sums, lanes, WORDS(None)))
        spread = pick(builder, builder.insert_element(WORDS(None), base, INT(0)), [0] * LANES)
        builder.store(builder.add(sums, spread), at(i, WORDS), align=4)
        return builder.add(base, builder.extract_element(sums, INT(LANES - 1)))

    return access(types.int32, steps, (types.intp, types.int32), emit)


@inline_kernel
def _byte_of(step: np.int32) -> np.int32:
    return step if step <= _LARGEST else np.int32(0)


@lean_kernel
def fill_bytes(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, out: Deltas) -> None:
    """Fills `steps`, `counts` and all but the first row of `offsets`."""
    for cell in range(len(indptr) - 1):
        first, stop = np.uint64(indptr[cell]), np.uint64(indptr[cell + 1])
        long = others = np.uint32(0)
        if first < stop:
            out.steps[first] = _byte_of(np.int32(indices[first] + 1))
        for e in range(first + _ONE, stop):
            out.steps[e] = _byte_of(np.int32(indices[e] - indices[e - _ONE]))
        for e in range(first, stop):
            count = np.int32(min(max(data[e], np.float32(0)), np.float32(_LARGEST)))
            out.counts[e] = count if np.float32(count) == data[e] else np.int32(0)
        for e in range(first, stop):
            long = np.uint32(long + np.uint32(out.steps[e] == 0))
            others = np.uint32(others + np.uint32(out.counts[e] == 0))
        out.offsets[cell + 1, 0] = stop
        out.offsets[cell + 1, 1] = out.offsets[cell, 1] + long
        out.offsets[cell + 1, 2] = out.offsets[cell, 2] + others


@inline_kernel
def _next_zero(codes: np.ndarray, e: np.uint64) -> np.uint64:
    """The place of the first zero from `e` on. There must be one."""
    while e + np.uint64(LANES) <= len(codes) and not _has_zero(codes, e):
        e += np.uint64(LANES)
    while codes[e]:
        e += _ONE
    return e


@lean_kernel
def fill_rest(indices: np.ndarray, data: np.ndarray, out: Deltas) -> None:
    """Fills `long_steps` and `other_values`."""
    for cell in range(len(out.offsets) - 1):
        first = e = np.uint64(out.offsets[cell, 0])
        for n in range(out.offsets[cell, 1], out.offsets[cell + 1, 1]):
            e = _next_zero(out.steps, e)
            out.long_steps[n] = indices[e] - (indices[e - _ONE] if e > first else -1)
            e += _ONE
    e = np.uint64(0)
    for n in range(len(out.other_values)):
        e = _next_zero(out.counts, e)
        out.other_values[n] = data[e]
        e += _ONE


@lean_kernel
def decode(rows: Deltas, indices: np.ndarray, data: np.ndarray) -> None:
    for cell in range(len(rows.offsets) - 1):
        first, stop = np.uint64(rows.offsets[cell, 0]), np.uint64(rows.offsets[cell + 1, 0])
        for at in range(first, stop):
            indices[at], data[at] = rows.steps[at], rows.counts[at]
        e = first
        for n in range(rows.offsets[cell, 1], rows.offsets[cell + 1, 1]):
            e = _next_zero(rows.steps, e)
            indices[e] = rows.long_steps[n]
            e += _ONE
        e = first
        for n in range(rows.offsets[cell, 2], rows.offsets[cell + 1, 2]):
            e = _next_zero(rows.counts, e)
            data[e] = rows.other_values[n]
            e += _ONE
        gene, rest = np.int32(-1), stop - (stop - first) % np.uint64(LANES)
        for k in range(np.int64(first), np.int64(rest), LANES):
            gene = _accumulate(indices, k, gene)
        for at in range(rest, stop):
            indices[at] = gene = np.int32(gene + indices[at])
