"""CRC32C by the processor's own instruction, and without the GIL, which the library holds."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from cellsne.kernels._jit import intrinsic, lean_kernel
from cellsne.kernels._numba_internals import has_feature
from cellsne.kernels.vector.memory import access
from cellsne.kernels.vector.simd import INT, call_named

_WORD = ir.IntType(64)
_ONES = np.uint64(0xFFFFFFFF)


def is_supported() -> bool:
    return has_feature("crc32")


@intrinsic
def _add_word(_: Any, data: Any, index: Any, crc: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, crc: ir.Value) -> ir.Value:
        word = builder.load(at(i, _WORD), align=1)
        return call_named(builder, "llvm.x86.sse42.crc32.64.64", _WORD, crc, word)

    return access(types.uint64, data, (types.intp, types.uint64), emit)


@intrinsic
def _add_byte(_: Any, data: Any, index: Any, crc: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, crc: ir.Value) -> ir.Value:
        given = builder.trunc(crc, INT), builder.load(at(i, ir.IntType(8)))
        return builder.zext(call_named(builder, "llvm.x86.sse42.crc32.32.8", INT, *given), _WORD)

    return access(types.uint64, data, (types.intp, types.uint64), emit)


@lean_kernel
def crc32c(rows: np.ndarray, size: int, out: np.ndarray) -> None:
    """Of the first `size` bytes of each row. Three rows at a time hide the instruction's delay."""
    last, width = len(rows) - 1, rows.shape[1]
    for first in range(0, len(rows), 3):
        second, third = min(first + 1, last), min(first + 2, last)
        a = b = c = _ONES
        for at in range(0, size - size % 8, 8):
            a = _add_word(rows, first * width + at, a)
            b = _add_word(rows, second * width + at, b)
            c = _add_word(rows, third * width + at, c)
        for at in range(size - size % 8, size):
            a = _add_byte(rows, first * width + at, a)
            b = _add_byte(rows, second * width + at, b)
            c = _add_byte(rows, third * width + at, c)
        out[first], out[second], out[third] = a ^ _ONES, b ^ _ONES, c ^ _ONES
