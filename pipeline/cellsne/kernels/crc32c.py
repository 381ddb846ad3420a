"""CRC32C of many chunks in one call that releases the GIL, which the library's calls do not."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from cellsne.kernels._jit import intrinsic, lean_kernel
from cellsne.kernels._numba_internals import has_feature
from cellsne.kernels.vector.memory import access
from cellsne.kernels.vector.simd import call_named

_WORD, _SUM, _BYTE = ir.IntType(64), ir.IntType(32), ir.IntType(8)


def is_supported() -> bool:
    # Every CPU with SSE 4.2 has the instruction, but LLVM emits it only under this name.
    return has_feature("crc32")


@intrinsic
def _add_word(_: Any, data: Any, start: Any, crc: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, c: ir.Value) -> ir.Value:
        word = builder.load(at(i, _WORD), align=1)
        return call_named(builder, "llvm.x86.sse42.crc32.64.64", _WORD, c, word)

    return access(types.int64, data, (types.intp, types.int64), emit)


@intrinsic
def _add_byte(_: Any, data: Any, start: Any, crc: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, c: ir.Value) -> ir.Value:
        given = builder.trunc(c, _SUM), builder.load(at(i, _BYTE))
        return builder.zext(call_named(builder, "llvm.x86.sse42.crc32.32.8", _SUM, *given), _WORD)

    return access(types.int64, data, (types.intp, types.int64), emit)


@lean_kernel
def of_chunks(chunks: np.ndarray, checksums: np.ndarray) -> None:
    """Of each row of bytes. Three go together, since each step waits three cycles for the last."""
    size, last = chunks.shape[1], len(chunks) - 1
    for i in range(0, len(chunks), 3):
        j, k = min(i + 1, last), min(i + 2, last)
        a = b = c = 0xFFFFFFFF
        for at in range(0, size - 7, 8):
            a = _add_word(chunks, i * size + at, a)
            b = _add_word(chunks, j * size + at, b)
            c = _add_word(chunks, k * size + at, c)
        for at in range(size - size % 8, size):
            a = _add_byte(chunks, i * size + at, a)
            b = _add_byte(chunks, j * size + at, b)
            c = _add_byte(chunks, k * size + at, c)
        checksums[i], checksums[j], checksums[k] = ~a, ~b, ~c
