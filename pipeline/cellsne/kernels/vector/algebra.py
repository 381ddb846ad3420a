"""Products of the tensors in `lanes`, and the elementary functions on them."""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from cellsne.kernels._jit import inline_kernel, intrinsic
from cellsne.kernels.vector.simd import (
    INT,
    LANES,
    Matrix,
    Scalar,
    Value,
    Vector,
    elementwise,
    if_less,
    operation,
    register,
    tensor,
    width_of,
)

_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
# ln 2 in two parts; the first has so few bits that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693359375, float(np.log(2) - 0.693359375)
_LOG2_E, _SQRT2 = float(1 / np.log(2)), float(np.sqrt(2))
# Adding and then subtracting this rounds a float32 to a whole number.
_ROUNDER = 1.5 * 2**_MANTISSA_BITS


@intrinsic
def dot(_: Any, a: Value, b: Vector) -> Value:
    """Contracts the last axis of `a` with a vector."""

    def emit(builder: ir.IRBuilder, xs: list, ys: list) -> list:
        rows = [xs[k : k + len(ys)] for k in range(0, len(xs), len(ys))]
        return [functools.reduce(builder.fadd, map(builder.fmul, row, ys)) for row in rows]

    return operation(tensor(a.shape[:-1], width_of(a, b)), (a, b), emit)


@intrinsic
def outer(_: Any, a: Value, b: Value) -> Value:
    result = tensor(a.shape + b.shape, width_of(a, b))
    return operation(result, (a, b), lambda at, xs, ys: [at.fmul(x, y) for x in xs for y in ys])


@intrinsic
def trace(_: Any, a: Matrix) -> Scalar:
    def emit(builder: ir.IRBuilder, xs: list) -> list:
        return [functools.reduce(builder.fadd, xs[:: a.shape[0] + 1])]

    return operation(tensor((), a.width), (a,), emit)


@intrinsic
def add_diagonal(_: Any, a: Matrix, b: Scalar) -> Matrix:
    def emit(builder: ir.IRBuilder, xs: list, ys: list) -> list:
        return [x if k % (a.shape[0] + 1) else builder.fadd(x, ys[0]) for k, x in enumerate(xs)]

    return operation(tensor(a.shape, width_of(a, b)), (a, b), emit)


@intrinsic
def widest_axis(_: Any, a: Matrix) -> Any:
    """The position of the largest diagonal entry of one matrix."""

    def emit(builder: ir.IRBuilder, xs: list) -> list:
        best, axis = xs[0], INT(0)
        for k, x in enumerate(xs[:: a.shape[0] + 1]):
            wider = builder.fcmp_ordered(">", x, best)
            best, axis = builder.select(wider, x, best), builder.select(wider, INT(k), axis)
        return [axis]

    return operation(types.int32, (a,), emit)


def _integers(value: int) -> ir.Value:
    return register(LANES, INT)([value] * LANES)


@intrinsic
def _power_of_two(_: Any, exponent: Scalar) -> Scalar:
    def emit(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        biased = builder.add(builder.fptosi(x, register(LANES, INT)), _integers(_EXPONENT_BIAS))
        return builder.bitcast(builder.shl(biased, _integers(_MANTISSA_BITS)), x.type)

    return elementwise((exponent,), emit)


@intrinsic
def _binary_exponent(_: Any, positive: Scalar) -> Scalar:
    def emit(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        biased = builder.lshr(builder.bitcast(x, register(LANES, INT)), _integers(_MANTISSA_BITS))
        return builder.sitofp(builder.sub(biased, _integers(_EXPONENT_BIAS)), x.type)

    return elementwise((positive,), emit)


@inline_kernel
def nearest_whole(x: Scalar) -> Scalar:
    """In sixteen lanes, for |x| under 2²²."""
    return (x + _ROUNDER) - _ROUNDER


@inline_kernel
def exp(x: Scalar) -> Scalar:
    """eˣ in sixteen lanes, to 3e-7 for x under 88. Zero below -60, so no denormal follows."""
    bounded = if_less(x, -60.0, -60.0, x)
    whole = nearest_whole(bounded * _LOG2_E)
    r = (bounded - whole * _LN2_HIGH) - whole * _LN2_LOW
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return if_less(x, -60.0, 0.0, series * _power_of_two(whole))


@inline_kernel
def log(x: Scalar) -> Scalar:
    """ln x in sixteen lanes, to 3e-7, for normal positive x."""
    whole = _binary_exponent(x * _SQRT2)
    mantissa = x * _power_of_two(0 - whole)
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    series = s * (2 + s2 * (2 / 3 + s2 * (2 / 5 + s2 * (2 / 7))))
    return whole * _LN2_HIGH + (series + whole * _LN2_LOW)
