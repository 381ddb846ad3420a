"""Every use of a part of Numba that is not public, so that a new version breaks one file."""

import pickle
from typing import Any

import numba

from cellsne.errors import InputError

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but cellsne's kernels hold vector instructions and cannot run "
        "as Python.",
        "Unset it, here and in any .numba_config.yaml.",
    )

try:
    from numba.core.caching import NullCache
    from numba.core.cgutils import get_or_insert_function, global_constant, pack_array
    from numba.core.compiler import CompileResult
    from numba.core.cpu import CPUTargetOptions
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys
    from numba.core.serialize import dumps
    from numba.cpython.unsafe.numbers import trailing_zeros

    _rebuild, _reduce = CompileResult._rebuild, CompileResult._reduce
    _needed = vars(numba.njit(lambda: None))["_cache"], CPUTargetOptions._nrt
except (ImportError, AttributeError, KeyError) as error:
    raise ImportError(
        f"cellsne needs a part of Numba that version {numba.__version__} lacks ({error}).\n"
        'Upgrade cellsne, or run `pip install "numba<0.69"`.'
    ) from None

__all__ = ["NullCache", "get_or_insert_function", "global_constant", "pack_array", "trailing_zeros"]

# Options of `numba.njit`.
NO_REFERENCE_COUNTS: dict[str, Any] = {"_nrt": False}


def use_cache(dispatcher: Any, cache: NullCache) -> None:
    dispatcher._cache = cache


def target_of(codegen: Any) -> tuple:
    """The platform, the CPU and the features that code is compiled for."""
    return codegen.magic_tuple()


def has_feature(name: str) -> bool:
    """Whether kernels are compiled for a CPU that has it."""
    return f"+{name}" in target_of(cpu_target.target_context.codegen())[2].split(",")


def array_struct(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An array argument of an intrinsic, with its `data` pointer."""
    return context.make_array(kind)(context, builder, value)


def serialize(compiled: Any) -> bytes | None:
    """None for code that holds addresses of this process."""
    return None if compiled.library.has_dynamic_globals else dumps(_reduce(compiled))


def deserialize(content: bytes, context: Any) -> Any:
    # Compiled code needs the runtime alone. Numba's own cache also loads every registry that
    # compiling needs, which would be a large share of a small run.
    rtsys.initialize(context)
    return _rebuild(context, *pickle.loads(content))
