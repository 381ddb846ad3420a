"""The similarity of two map points: w = (1 + d²/dof)^-dof.

`dof=None` is ordinary t-SNE, dof = 1, and compiles to code without a power. An infinite `dof`
is the Gaussian, for which only `softened` and `surprise` hold.
"""

import numpy as np

from cellsne.kernels._jit import inline_kernel
from cellsne.kernels.vector.algebra import exp, log
from cellsne.kernels.vector.simd import Scalar

Dof = np.float32 | None
_ONE, _TWO = np.float32(1), np.float32(2)


@inline_kernel
def softened(squared: Scalar, dof: Dof) -> Scalar:
    """1 + d²/dof, whose inverse is -d(log w)/d(d²)."""
    if dof is None:
        return _ONE + squared
    return _ONE + squared * (_ONE / dof)


@inline_kernel
def similarity(inverse: Scalar, dof: Dof) -> Scalar:
    """w, from 1 / `softened`."""
    if dof is None:
        return inverse
    return exp(dof * log(inverse))


@inline_kernel
def surprise(squared: Scalar, dof: Dof) -> Scalar:
    """-log w."""
    if dof is None:
        return log(_ONE + squared)
    return squared if dof == np.inf else dof * log(softened(squared, dof))


@inline_kernel
def derivatives(squared: Scalar, dof: Dof) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """w and its first three derivatives with respect to d²/2."""
    inverse = _ONE / softened(squared, dof)
    w = similarity(inverse, dof)
    ratio = -_TWO * inverse
    first = w * ratio
    second = first * ratio * softened(_ONE, dof)
    return w, first, second, second * ratio * softened(_TWO, dof)


@inline_kernel
def smoothness(squared: Scalar, dof: Dof) -> Scalar:
    """The square of the length over which w changes much, at this squared distance."""
    if dof is None:
        return _ONE + squared
    # A light tail falls faster, so it has to be resolved more finely.
    return (dof + squared) / max(_ONE, (dof + _ONE) / _TWO)
