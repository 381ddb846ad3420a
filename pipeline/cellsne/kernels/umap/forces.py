"""The gradients of UMAP's cross-entropy, for the similarity q = 1 / (1 + a d^2b) of two points."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from cellsne.kernels._jit import inline_kernel, intrinsic
from cellsne.kernels.vector.algebra import dot, nearest_whole
from cellsne.kernels.vector.simd import INT, LANES, Scalar, Vector, elementwise, if_less, register

# UMAP's limit on each component of a gradient, and its softening of the repulsion at no distance.
_CLIP, _SOFTENING = 4.0, 1e-3
# Added to squared distances, so that coincident points feel no force and give no NaN.
_TINY = 1e-12
_MANTISSA, _BIAS = 2.0**23, 127.0
# Less the mean of the ripple.
_BITS_OF_ONE = (_BIAS - 0.0573) * _MANTISSA
_MOST_BITS = (_BIAS + 60) * _MANTISSA
# With a steeper curve, the power of the smallest squared distance would underflow.
MOST_B = 3


class Forces(NamedTuple):
    a: np.float32
    b: np.float32
    repulsion: np.float32  # the weight of a negative sample
    negatives: int  # negative samples for each sampled edge


@intrinsic
def _bits_as_number(_: Any, x: Scalar) -> Scalar:
    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        return builder.sitofp(builder.bitcast(value, register(LANES, INT)), value.type)

    return elementwise((x,), emit)


@intrinsic
def _number_as_bits(_: Any, x: Scalar) -> Scalar:
    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        return builder.bitcast(builder.fptosi(value, register(LANES, INT)), value.type)

    return elementwise((x,), emit)


@inline_kernel
def power(x: Scalar, exponent: np.float32) -> Scalar:
    """x to a power in sixteen lanes, within 0.2% for exponents up to 2, and between 2^±60.

    A float's bits, read as an integer, are its logarithm but for a ripple within each octave, which
    a cubic takes out. A stochastic step needs no more, and this has a third of the operations of
    `exp(log(x))`.
    """
    rough = _bits_as_number(x) * (1 / _MANTISSA) - _BIAS
    part = rough - nearest_whole(rough - 0.5)
    log2 = exponent * (rough + part * (1 - part) * (0.42287 - 0.15638 * part))
    log2 = if_less(log2, 60.0, if_less(log2, -60.0, -60.0, log2), 60.0)
    part = log2 - nearest_whole(log2 - 0.5)
    return _number_as_bits(
        (log2 + _BIAS - part * (1 - part) * (0.30410 + 0.07830 * part)) * _MANTISSA
    )


@inline_kernel
def rough_power(x: Scalar, exponent: np.float32) -> Scalar:
    """`power` with the ripple left in: right on average, and within 7% for exponents up to 1.

    It serves the negative samples, which are most of the work and far noisier than that.
    """
    bits = exponent * _bits_as_number(x) + (np.float32(1) - exponent) * np.float32(_BITS_OF_ONE)
    return _number_as_bits(if_less(bits, _MOST_BITS, bits, _MOST_BITS))


@inline_kernel
def _clipped(step: Vector) -> Vector:
    return if_less(step, _CLIP, if_less(step, -_CLIP, -_CLIP, step), _CLIP)


@inline_kernel
def pull(offset: Vector, forces: Forces) -> Vector:
    """The gradient of log q, for a point at `offset` from its neighbour."""
    squared = dot(offset, offset) + _TINY
    odds = forces.a * power(squared, forces.b)
    return _clipped(offset * (np.float32(-2) * forces.b * odds / (squared * (1 + odds))))


@inline_kernel
def push(offset: Vector, forces: Forces) -> Vector:
    """The weighted gradient of log(1 - q), for a point at `offset` from a negative sample."""
    squared = dot(offset, offset) + _TINY
    odds = forces.a * rough_power(squared, forces.b)
    strength = np.float32(2) * forces.repulsion * forces.b
    return _clipped(offset * (strength / ((_SOFTENING + squared) * (1 + odds))))
