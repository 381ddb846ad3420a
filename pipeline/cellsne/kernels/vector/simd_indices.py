"""Sixteen uint32 indices in a register, for sorting them into lists without a branch."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from cellsne.kernels._jit import inline_kernel, intrinsic
from cellsne.kernels._numba_internals import global_constant
from cellsne.kernels.vector.memory import access, places
from cellsne.kernels.vector.simd import INT, LANES, pick, register, unpack

WORDS = register(LANES, INT)
_HALF, _OCTET = LANES // 2, ir.IntType(8)


class _Indices(types.Type):
    def __init__(self) -> None:
        super().__init__("Indices")


@register_model(_Indices)
class _IndicesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Indices) -> None:
        super().__init__(manager, kind, WORDS)


INDICES = _Indices()


@inline_kernel
def first_bits(count: int) -> int:
    """The bits of the first `count` lanes, or of all sixteen."""
    return (1 << min(LANES, count)) - 1


@intrinsic
def read_indices(_: Any, array: Any, start: Any) -> Any:
    """`array[start : start + 16]`"""

    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value) -> ir.Value:
        return builder.load(at(i, WORDS), align=4)

    return access(INDICES, array, (types.intp,), emit)


@intrinsic
def write_indices(_: Any, array: Any, start: Any, indices: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, x: ir.Value) -> None:
        builder.store(x, at(i, WORDS), align=4)

    return access(types.void, array, (types.intp, indices), emit)


@intrinsic
def look_up(_: Any, table: Any, indices: Any, start: Any) -> Any:
    """`table[indices[start : start + 16]]`"""

    def emit(context: Any, builder: ir.IRBuilder, at: Any, held: ir.Value, i: ir.Value) -> ir.Value:
        found = WORDS(ir.Undefined)
        for lane, place in enumerate(places(context, builder, indices, held, i)):
            found = builder.insert_element(found, builder.load(at(place, INT)), INT(lane))
        return found

    return access(INDICES, table, (indices, types.intp), emit)


@intrinsic
def successors(_: Any, indices: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list) -> ir.Value:
        return builder.add(values[0], WORDS([1] * LANES))

    return INDICES(indices), generate


@intrinsic
def nonzero_bits(_: Any, indices: Any) -> Any:
    """An integer whose bit k says whether lane k is not zero."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list) -> ir.Value:
        differs = builder.icmp_unsigned("!=", values[0], WORDS(None))
        return builder.zext(builder.bitcast(differs, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(indices), generate


@intrinsic
def other_bits(_: Any, indices: Any, index: Any) -> Any:
    """An integer whose bit k says whether lane k differs from `index`."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list) -> ir.Value:
        one = builder.insert_element(WORDS(ir.Undefined), values[1], INT(0))
        differs = builder.icmp_unsigned("!=", values[0], pick(builder, one, [0] * LANES))
        return builder.zext(builder.bitcast(differs, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(indices, types.int32), generate


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


@intrinsic
def bits_of(_: Any, values: Any) -> Any:
    """Sixteen floats as the integers that have their bits."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, given: list) -> ir.Value:
        return builder.bitcast(unpack(context, builder, values, given[0], LANES)[0], WORDS)

    return INDICES(values), generate


@intrinsic
def write_whole(_: Any, array: Any, start: Any, values: Any) -> Any:
    """Stores the whole parts of sixteen floats, which must fit 31 bits, from `start` on."""

    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, x: ir.Value) -> None:
        whole = builder.fptosi(unpack(context, builder, values, x, LANES)[0], WORDS)
        builder.store(whole, at(i, WORDS), align=4)

    return access(types.void, array, (types.intp, values), emit)


def _chosen_first(builder: ir.IRBuilder, half: ir.Value, bits: ir.Value) -> ir.Value:
    """Eight lanes, with those whose bits are set at the front. It compiles to one permutation."""
    table = builder.module.globals.get("lane_orders")
    if table is None:
        orders = [sorted(range(_HALF), key=lambda lane: ~b >> lane & 1) for b in range(256)]
        kind = ir.ArrayType(register(_HALF, _OCTET), len(orders))
        table = global_constant(builder, "lane_orders", kind(orders))
    order = builder.load(builder.gep(table, [INT(0), builder.zext(bits, INT)]))
    order, moved = builder.zext(order, half.type), half
    for lane in map(INT, range(_HALF)):
        chosen = builder.extract_element(half, builder.extract_element(order, lane))
        moved = builder.insert_element(moved, chosen, lane)
    return moved


@intrinsic
def append(_: Any, array: Any, length: Any, indices: Any, bits: Any) -> Any:
    """Appends the lanes whose bits are set, and returns the new length.

    Up to sixteen places from `length` on are overwritten, the spare ones with other lanes.
    """

    def emit(context: Any, builder: ir.IRBuilder, at: Any, end: Any, x: Any, chosen: Any) -> Any:
        for first in (0, _HALF):
            own = builder.trunc(builder.lshr(chosen, chosen.type(first)), _OCTET)
            half = _chosen_first(builder, pick(builder, x, range(first, first + _HALF)), own)
            builder.store(half, at(end, half.type), align=4)
            end = builder.add(end, builder.zext(builder.ctpop(own), end.type))
        return end

    return access(types.int64, array, (types.intp, indices, types.int64), emit)
