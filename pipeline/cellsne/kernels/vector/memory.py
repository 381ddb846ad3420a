"""Moves the tensors of `lanes` between arrays and registers. Nothing here checks bounds.

A column is a contiguous array of float32, read as if flat, or of one-field records whose type
carries a tensor's shape, so that the map's dimension is known at compile time.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from cellsne.kernels._jit import intrinsic
from cellsne.kernels._numba_internals import array_struct
from cellsne.kernels.vector.simd import (
    FLOAT,
    INT,
    LANES,
    Value,
    call_named,
    pack,
    pick,
    register,
    tensor,
    unpack,
)

Column = np.ndarray
_OFFSET = ir.IntType(64)


def column(length: int, *shape: int) -> Column:
    """Zeroed tensors, with room to read sixteen lanes from the last one."""
    return np.zeros(length + LANES, [("value", np.float32, shape)])


def _item_shape(array: Any) -> tuple[int, ...]:
    item: Any = array.dtype.typeof("value") if isinstance(array.dtype, types.Record) else None
    return () if item is None else item.shape


def access(result: Any, array: Any, rest: tuple, emit: Callable[..., Any]) -> tuple:
    """An intrinsic's signature and code, from `emit(context, builder, at, *other arguments)`.

    `at(index, kind)` points to the column's item at `index`, as a value of that LLVM type.
    """

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list) -> Any:
        data = array_struct(context, builder, array, values[0]).data

        def at(index: ir.Value, kind: ir.Type) -> ir.Value:
            return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())

        return emit(context, builder, at, *values[1:])

    return result(array, *rest), generate


def _separate(builder: ir.IRBuilder, shape: tuple[int, ...], interleaved: ir.Value) -> ir.Value:
    """Sixteen tensors laid end to end, as one tensor of sixteen lanes."""
    count, stride = interleaved.type.count, interleaved.type.count // LANES
    components = [
        pick(builder, interleaved, range(k, count, stride)) for k in range(math.prod(shape))
    ]
    return pack(builder, tensor(shape, LANES), components)


def _concatenate(builder: ir.IRBuilder, vectors: list) -> ir.Value:
    """Vectors of one length end to end, padded to a power of two of them."""
    if len(vectors) == 1:
        return vectors[0]
    pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
    return _concatenate(builder, [pick(builder, a, range(2 * a.type.count), b) for a, b in pairs])


@intrinsic
def read(_: Any, array: Any, index: Any) -> Value:
    shape = _item_shape(array)

    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value) -> ir.Value:
        first = at(i, FLOAT)
        items = [builder.load(builder.gep(first, [INT(k)])) for k in range(math.prod(shape))]
        return pack(builder, tensor(shape, 1), items)

    return access(tensor(shape, 1), array, (types.intp,), emit)


@intrinsic
def write(_: Any, array: Any, index: Any, value: Value) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, x: ir.Value) -> None:
        for k, component in enumerate(unpack(context, builder, value, x, 1)):
            builder.store(component, builder.gep(at(i, FLOAT), [INT(k)]))

    return access(types.void, array, (types.intp, value), emit)


@intrinsic
def coordinate(_: Any, array: Any, index: Any, axis: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, k: ir.Value) -> ir.Value:
        return builder.load(builder.gep(at(i, FLOAT), [k]))

    return access(types.float32, array, (types.intp, types.intp), emit)


@intrinsic
def read_lanes(_: Any, array: Any, index: Any) -> Value:
    """Sixteen items from `index` on. A uint16 column holds the upper halves of float32s."""
    shape = _item_shape(array)

    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value) -> ir.Value:
        if array.dtype == types.uint16:
            halves = builder.load(at(i, register(LANES, ir.IntType(16))), align=2)
            wide = builder.zext(halves, register(LANES, INT))
            items = builder.bitcast(builder.shl(wide, wide.type([16] * LANES)), register(LANES))
        else:
            items = builder.load(at(i, register(LANES * math.prod(shape))), align=4)
        return _separate(builder, shape, items)

    return access(tensor(shape, LANES), array, (types.intp,), emit)


@intrinsic
def write_lanes(_: Any, array: Any, index: Any, value: Value) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, x: ir.Value) -> None:
        components = unpack(context, builder, value, x, LANES)
        order = [k * LANES + lane for lane in range(LANES) for k in range(len(components))]
        interleaved = pick(builder, _concatenate(builder, components), order)
        builder.store(interleaved, at(i, interleaved.type), align=4)

    return access(types.void, array, (types.intp, value), emit)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """A hint that the item will soon be read. The index may lie past the end."""

    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value) -> None:
        # For reading, into every level of the data cache.
        hint = at(i, ir.IntType(8)), INT(0), INT(3), INT(1)
        call_named(builder, "llvm.prefetch.p0", ir.VoidType(), *hint)

    return access(types.void, array, (types.intp,), emit)


def places(context: Any, builder: ir.IRBuilder, kind: Any, indices: Any, start: Any) -> list:
    first = builder.gep(array_struct(context, builder, kind, indices).data, [start])
    loaded = (builder.load(builder.gep(first, [INT(lane)])) for lane in range(LANES))
    return [builder.zext(place, _OFFSET) for place in loaded]


@intrinsic
def gather(_: Any, array: Any, indices: Any, start: Any) -> Value:
    """The items at `indices[start : start + 16]`. Plain loads beat gather instructions here."""
    shape = _item_shape(array)
    # Whole registers load fastest; what they take beyond the item is dropped.
    span = 1 << (math.prod(shape) - 1).bit_length()

    def emit(context: Any, builder: ir.IRBuilder, at: Any, held: ir.Value, i: ir.Value) -> ir.Value:
        where = places(context, builder, indices, held, i)
        if span > 2:
            items = [builder.load(at(place, register(span)), align=4) for place in where]
            return _separate(builder, shape, _concatenate(builder, items))
        word = ir.DoubleType() if span == 2 else FLOAT
        words = register(LANES, word)(ir.Undefined)
        for lane, place in enumerate(where):
            words = builder.insert_element(words, builder.load(at(place, word), align=4), INT(lane))
        return _separate(builder, shape, builder.bitcast(words, register(span * LANES)))

    return access(tensor(shape, LANES), array, (indices, types.intp), emit)


@intrinsic
def scatter(_: Any, array: Any, indices: Any, start: Any, value: Value) -> Any:
    """Writes the lanes to the items at `indices[start : start + 16]`."""

    def emit(context: Any, builder: ir.IRBuilder, at: Any, held: Any, i: Any, x: Any) -> None:
        components = unpack(context, builder, value, x, LANES)
        for lane, place in enumerate(places(context, builder, indices, held, i)):
            for k, component in enumerate(components):
                item = builder.extract_element(component, INT(lane))
                builder.store(item, builder.gep(at(place, FLOAT), [INT(k)]))

    return access(types.void, array, (indices, types.intp, value), emit)
