"""Dot products of 8-bit integers, four to a 32-bit word. They are exact, so alike on any CPU."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types

from cellsne.kernels._jit import intrinsic
from cellsne.kernels._numba_internals import has_feature
from cellsne.kernels.vector.memory import access
from cellsne.kernels.vector.simd import (
    INT,
    LANES,
    Scalar,
    call_named,
    pack,
    pick,
    register,
    tensor,
    unpack,
)
from cellsne.kernels.vector.simd_indices import INDICES, WORDS

_HALVES, _PRODUCTS = register(2 * LANES, ir.IntType(16)), register(2 * LANES, INT)


def _repeated(builder: ir.IRBuilder, word: ir.Value) -> ir.Value:
    return pick(builder, builder.insert_element(WORDS(ir.Undefined), word, INT(0)), [0] * LANES)


@intrinsic
def write_int8(_: Any, words: Any, index: Any, whole: Scalar) -> Any:
    """Stores sixteen whole numbers within ±127 in the four words from `index` on."""

    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, x: ir.Value) -> None:
        integers = builder.fptosi(unpack(context, builder, whole, x, LANES)[0], WORDS)
        packed = builder.trunc(integers, register(LANES, ir.IntType(8)))
        builder.store(packed, at(i, packed.type), align=4)

    return access(types.void, words, (types.intp, whole), emit)


@intrinsic
def repeat(_: Any, word: Any) -> Any:
    """A 32-bit integer in every lane."""
    return INDICES(types.int32), lambda _, builder, __, values: _repeated(builder, values[0])


@intrinsic
def as_floats(_: Any, sums: Any) -> Scalar:
    result = tensor((), LANES)

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list) -> ir.Value:
        return pack(builder, result, [builder.sitofp(values[0], register(LANES))])

    return result(sums), generate


def _bytes(builder: ir.IRBuilder, unsigned: Any, signed: Any) -> Iterator[tuple[Any, Any]]:
    """The upper and then the lower bytes of both factors, widened to 16 bits."""
    eight = _HALVES([8] * 2 * LANES)
    a, b = builder.bitcast(unsigned, _HALVES), builder.bitcast(signed, _HALVES)
    for x, y in ((a, b), (builder.shl(a, eight), builder.shl(b, eight))):
        yield builder.lshr(x, eight), builder.ashr(y, eight)


def _portable(builder: ir.IRBuilder, sums: ir.Value, unsigned: Any, signed: Any) -> ir.Value:
    """In the shape that compilers turn into multiply-adds of 16-bit pairs."""
    for x, y in _bytes(builder, unsigned, signed):
        products = builder.mul(builder.sext(x, _PRODUCTS), builder.sext(y, _PRODUCTS))
        even, odd = (pick(builder, products, range(k, 2 * LANES, 2)) for k in (0, 1))
        sums = builder.add(sums, builder.add(even, odd))
    return sums


def _paired_with_avx2(builder: ir.IRBuilder, *factors: ir.Value) -> list[ir.Value]:
    """For each half of the lanes, the 16-bit sums of adjacent products."""
    packed, pairs = register(2 * LANES, ir.IntType(8)), register(LANES, ir.IntType(16))
    halves = []
    for lanes in (range(LANES // 2), range(LANES // 2, LANES)):
        own = (builder.bitcast(pick(builder, factor, lanes), packed) for factor in factors)
        halves.append(call_named(builder, "llvm.x86.avx2.pmadd.ub.sw", pairs, *own))
    return halves


def _joined_with_avx2(builder: ir.IRBuilder, halves: list[ir.Value]) -> ir.Value:
    """The 32-bit totals of adjacent 16-bit sums."""
    low, high = (
        call_named(
            builder, "llvm.x86.avx2.pmadd.wd", register(LANES // 2, INT), x, x.type([1] * LANES)
        )
        for x in halves
    )
    return pick(builder, low, range(LANES), high)


def _with_avx2(builder: ir.IRBuilder, sums: ir.Value, *factors: ir.Value) -> ir.Value:
    return builder.add(sums, _joined_with_avx2(builder, _paired_with_avx2(builder, *factors)))


@intrinsic
def add_products(_: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """Adds to each lane the dot product of its four unsigned and its four signed bytes.

    The signed ones must lie within ±63, since AVX2 sums two products in 16 bits.
    """

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list) -> ir.Value:
        if has_feature("avx512vnni"):
            return call_named(builder, "llvm.x86.avx512.vpdpbusd.512", WORDS, *values)
        return (_with_avx2 if has_feature("avx2") else _portable)(builder, *values)

    return INDICES(sums, unsigned, signed), generate


@intrinsic
def add_pairs(_: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """As `add_products`, with half the multiplications: each lane holds two 16-bit sums.

    They wrap around, so only their final values need fit.
    """

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list) -> ir.Value:
        if has_feature("avx2"):
            halves = _paired_with_avx2(builder, *values[1:])
            paired = pick(builder, halves[0], range(2 * LANES), halves[1])
        else:
            paired = builder.add(*(builder.mul(x, y) for x, y in _bytes(builder, *values[1:])))
        return builder.bitcast(builder.add(builder.bitcast(values[0], _HALVES), paired), WORDS)

    return INDICES(sums, unsigned, signed), generate


@intrinsic
def join_pairs(_: Any, sums: Any) -> Any:
    """The total of each lane's two signed 16-bit sums."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list) -> ir.Value:
        if has_feature("avx2"):
            both = builder.bitcast(values[0], _HALVES)
            halves = [pick(builder, both, range(at, at + LANES)) for at in (0, LANES)]
            return _joined_with_avx2(builder, halves)
        sixteen = WORDS([16] * LANES)
        low = builder.ashr(builder.shl(values[0], sixteen), sixteen)
        return builder.add(low, builder.ashr(values[0], sixteen))

    return INDICES(sums), generate
