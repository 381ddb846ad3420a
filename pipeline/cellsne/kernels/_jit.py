"""The decorators behind every kernel.

Kernels are serial and release the GIL, so callers bring their own threads and no threading layer
is involved. There is no fast-math: the arithmetic is what the source says, on every CPU.
"""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending

from cellsne.kernels._cache import KernelCache
from cellsne.kernels._numba_internals import NO_REFERENCE_COUNTS, use_cache

Compiled = Callable[..., Any]
_COMMON: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _cached(function: Compiled, **options: Any) -> Compiled:
    compiled: Any = numba.njit(**_COMMON, **options)(function)
    use_cache(compiled, KernelCache(function))
    return compiled


def kernel(function: Compiled) -> Compiled:
    """A cached kernel that Python may call."""
    return _cached(function)


def lean_kernel(function: Compiled) -> Compiled:
    """A kernel that neither allocates nor returns arrays.

    It keeps no reference counts, which are atomic and would make threads contend.
    """
    return _cached(function, **NO_REFERENCE_COUNTS)


def intrinsic(definition: Compiled) -> Compiled:
    """LLVM code to call from kernels. Callers omit the definition's first argument."""
    return numba.extending.intrinsic(definition)


def inline_kernel(function: Compiled) -> Compiled:
    """A step of a kernel, inlined into it. It allocates nothing, and Python cannot call it."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(**_COMMON, **NO_REFERENCE_COUNTS, **options)(function)
