"""Elementary functions of float64 vectors, through the C library's scalar routines."""

import math

import numpy as np

from cellsne.kernels._jit import lean_kernel

EXP, EXPM1, LOG, LOG1P, LOG2, LOG10, SINH, ARCSINH, EXP10 = range(9)


@lean_kernel
def apply_function(function: int, values: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(values)):
        x = values[at]
        if function == LOG1P:
            out[at] = math.log1p(x)
        elif function == LOG:
            out[at] = math.log(x)
        elif function == EXP:
            out[at] = math.exp(x)
        elif function == EXPM1:
            out[at] = math.expm1(x)
        elif function == LOG2:
            out[at] = math.log2(x)
        elif function == LOG10:
            out[at] = math.log10(x)
        elif function == SINH:
            out[at] = math.sinh(x)
        elif function == ARCSINH:
            out[at] = math.asinh(x)
        else:
            # Given as a constant, the base would let LLVM choose another routine.
            out[at] = math.pow(function - EXP10 + 10.0, x)
