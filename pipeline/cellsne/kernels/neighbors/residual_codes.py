"""Cells as 8-bit residuals from the centres of their groups."""

from typing import NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel

# Codes are no longer than these, so that the product of two fits 16 bits.
_QUERY_LENGTH, _CANDIDATE_LENGTH = 120, 240
# `int8_dot` needs the signed factor within ±63. The other is stored unsigned, plus 128.
_QUERY_MOST, _CANDIDATE_MOST, _OFFSET = 63, 127, 128


class Codes(NamedTuple):
    words: np.ndarray  # uint32 (cells, width / 4)
    step: np.ndarray  # the length of one level
    squared: np.ndarray  # the residual's exact squared length


def new_codes(cells: int, width: int) -> Codes:
    step, squared = np.zeros((2, cells), np.float32)
    return Codes(np.zeros((cells, -(-width // 4)), np.uint32), step, squared)


@inline_kernel
def _encode(
    x: np.ndarray, center: np.ndarray, length: int, most: int, offset: int, code: np.ndarray
) -> tuple[np.float32, np.float32]:
    """Fills `code`, of bytes. Returns its step and the squared residual."""
    squared = top = np.float32(0)
    for axis in range(len(x)):
        gap = x[axis] - center[axis]
        squared, top = squared + gap * gap, max(top, abs(gap))
    step = np.float32(max(np.sqrt(squared) / length, top / most, 1e-20))
    levels = np.float32(1) / step
    for axis in range(len(x)):
        code[axis] = np.int32(np.rint((x[axis] - center[axis]) * levels)) + offset
    return step, squared


@lean_kernel
def encode_candidates(x: np.ndarray, first: np.ndarray, centers: np.ndarray, codes: Codes) -> None:
    """Group g has the rows of `x` from `first[g]`."""
    for group in range(len(centers)):
        for i in range(first[group], first[group + 1]):
            code = codes.words[i].view(np.uint8)
            codes.step[i], codes.squared[i] = _encode(
                x[i], centers[group], _CANDIDATE_LENGTH, _CANDIDATE_MOST, _OFFSET, code
            )


@lean_kernel
def encode_queries(
    x: np.ndarray, first: np.ndarray, centers: np.ndarray, codes: Codes, bias: np.ndarray
) -> None:
    """`bias` gets two 16-bit numbers a cell, which cancel the candidates' offset in a product."""
    for group in range(len(centers)):
        for i in range(first[group], first[group + 1]):
            code = codes.words[i].view(np.int8)
            codes.step[i], codes.squared[i] = _encode(
                x[i], centers[group], _QUERY_LENGTH, _QUERY_MOST, 0, code
            )
            low = high = 0
            for at in range(0, len(code), 4):
                low, high = low + code[at] + code[at + 1], high + code[at + 2] + code[at + 3]
            bias[i] = (-_OFFSET * low & 0xFFFF) | (-_OFFSET * high & 0xFFFF) << 16
