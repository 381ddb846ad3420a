"""Logarithms and exponentials whose bits do not depend on the CPU's vector instructions.

On a CPU with AVX-512, NumPy computes these with other routines, which differ in the last bit.
Whatever is stored is computed with the functions here. Each returns float64.
"""

from functools import partial
from typing import Any

import numpy as np

from cellsne.kernels import elementary as kernels


def _apply(function: int, values: Any, out: np.ndarray | None = None) -> np.ndarray:
    """`out`, which may be `values` itself, must be contiguous float64."""
    values = np.require(values, np.float64, ["C", "W"])
    out = np.empty(values.shape) if out is None else out
    assert out.flags.c_contiguous
    kernels.apply_function(function, values.reshape(-1), np.reshape(out, -1))
    return out


exp = partial(_apply, kernels.EXP)
exp10 = partial(_apply, kernels.EXP10)
expm1 = partial(_apply, kernels.EXPM1)
log = partial(_apply, kernels.LOG)
log1p = partial(_apply, kernels.LOG1P)
log2 = partial(_apply, kernels.LOG2)
log10 = partial(_apply, kernels.LOG10)
sinh = partial(_apply, kernels.SINH)
arcsinh = partial(_apply, kernels.ARCSINH)
