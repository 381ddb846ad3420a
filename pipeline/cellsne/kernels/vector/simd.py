"""Small float32 tensors that live in registers, sixteen at a time.

A `Tensor` is a scalar, vector or matrix of the map's dimension, for one point or for `LANES` points
side by side. Arithmetic broadcasts over both, so one formula serves 2-D and 3-D, one point and
sixteen. Every operation is a plain IEEE instruction in a fixed order, so the result is the same on
any CPU, whatever the width of its registers.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from cellsne.kernels._jit import intrinsic
from cellsne.kernels._numba_internals import get_or_insert_function, pack_array

LANES = 16
FLOAT, INT = ir.FloatType(), ir.IntType(32)

# For annotations: one value or sixteen, of rank 0, 1, 2 and any.
Value: TypeAlias = Any
Scalar: TypeAlias = Any
Vector: TypeAlias = Any
Matrix: TypeAlias = Any


class Tensor(types.Type):
    def __init__(self, shape: tuple[int, ...], width: int) -> None:
        self.shape, self.width = shape, width
        super().__init__(f"Tensor({shape}, {width})")


def register(width: int, element: ir.Type = FLOAT) -> ir.Type:
    return element if width == 1 else ir.VectorType(element, width)


@register_model(Tensor)
class _TensorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Tensor) -> None:
        super().__init__(manager, kind, ir.ArrayType(register(kind.width), math.prod(kind.shape)))


def tensor(shape: tuple[int, ...], width: int) -> Any:
    return Tensor(shape, width) if shape or width > 1 else types.float32


def shape_of(kind: Any) -> tuple[int, ...]:
    return kind.shape if isinstance(kind, Tensor) else ()


def width_of(*kinds: Any) -> int:
    return max(kind.width if isinstance(kind, Tensor) else 1 for kind in kinds)


def pick(builder: ir.IRBuilder, a: ir.Value, lanes: Sequence[int], b: ir.Value = None) -> ir.Value:
    """The given lanes of `a` followed by `b`."""
    chosen = ir.Constant(ir.VectorType(INT, len(lanes)), list(lanes))
    return builder.shuffle_vector(a, a if b is None else b, chosen)


def call_named(builder: ir.IRBuilder, name: str, result: ir.Type, *values: ir.Value) -> ir.Value:
    """Calls one of LLVM's intrinsics, or a function of the system."""
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(get_or_insert_function(builder.module, kind, name), values)


def call_llvm(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    kind = values[0].type
    suffix = f"v{kind.count}f32" if isinstance(kind, ir.VectorType) else "f32"
    return call_named(builder, f"llvm.{name}.{suffix}", kind, *values)


def unpack(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value, width: int) -> list:
    """A value's components in row-major order, each spread to `width` lanes."""
    if isinstance(kind, Tensor):
        components = [builder.extract_value(value, k) for k in range(math.prod(kind.shape))]
    else:
        components = [context.cast(builder, value, kind, types.float32)]
    if width_of(kind) == width:
        return components
    blank = register(width)(ir.Undefined)
    return [
        pick(builder, builder.insert_element(blank, c, INT(0)), [0] * width) for c in components
    ]


def pack(builder: ir.IRBuilder, kind: Any, components: list) -> ir.Value:
    return pack_array(builder, components) if isinstance(kind, Tensor) else components[0]


def operation(result: Any, kinds: Sequence[Any], emit: Callable[..., list]) -> tuple:
    """An intrinsic's signature and code, from `emit(builder, *components of each argument)`."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list) -> ir.Value:
        width = width_of(*kinds)
        operands = [
            unpack(context, builder, *pair, width) for pair in zip(kinds, values, strict=True)
        ]
        return pack(builder, result, emit(builder, *operands))

    return result(*kinds), generate


def elementwise(kinds: Sequence[Any], emit: Callable[..., ir.Value]) -> tuple:
    """An operation on matching components. Scalars stand for any shape."""
    (shape,) = {shape_of(kind) for kind in kinds} - {()} or {()}

    def each(builder: ir.IRBuilder, *operands: list) -> list:
        size = math.prod(shape)
        return [emit(builder, *(o[k % len(o)] for o in operands)) for k in range(size)]

    return operation(tensor(shape, width_of(*kinds)), kinds, each)


def _define_operator(symbols: Sequence[Any], emit: Callable[..., ir.Value]) -> None:
    def typer(a: Any, b: Any) -> Any:
        involved = isinstance(a, Tensor) or isinstance(b, Tensor)
        return elementwise((a, b), emit)[0].return_type if involved else None

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list) -> ir.Value:
        return elementwise(signature.args, emit)[1](context, builder, signature, values)

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        for pair in ((Tensor, Tensor), (Tensor, types.Number), (types.Number, Tensor)):
            lower_builtin(symbol, *pair)(lower)


_define_operator((operator.add, operator.iadd), ir.IRBuilder.fadd)
_define_operator((operator.sub, operator.isub), ir.IRBuilder.fsub)
_define_operator((operator.mul, operator.imul), ir.IRBuilder.fmul)
_define_operator((operator.truediv,), ir.IRBuilder.fdiv)


@intrinsic
def spread(_: Any, a: Value) -> Value:
    """The same value in every lane."""
    result = tensor(shape_of(a), LANES)

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list) -> ir.Value:
        return pack(builder, result, unpack(context, builder, a, values[0], LANES))

    return result(a), generate


@intrinsic
def zero_like(_: Any, a: Value) -> Value:
    return elementwise((a,), lambda builder, x: x.type(None))


@intrinsic
def sqrt(_: Any, a: Value) -> Value:
    return elementwise((a,), lambda builder, x: call_llvm(builder, "sqrt", x))


@intrinsic
def multiply_add(_: Any, a: Value, b: Value, c: Value) -> Value:
    """a·b + c, fused where the CPU can: the one operation here whose bits depend on the CPU."""
    return elementwise((a, b, c), lambda builder, *xyz: call_llvm(builder, "fmuladd", *xyz))


@intrinsic
def if_less(_: Any, a: Value, b: Value, then: Value, otherwise: Value) -> Value:
    def emit(builder: ir.IRBuilder, x: Any, y: Any, yes: Any, no: Any) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", x, y), yes, no)

    return elementwise((a, b, then, otherwise), emit)


@intrinsic
def less_bits(_: Any, a: Scalar, b: Scalar) -> Any:
    """An integer whose bit k says whether a < b in lane k."""

    def emit(builder: ir.IRBuilder, x: list, y: list) -> list:
        bits = builder.bitcast(builder.fcmp_ordered("<", x[0], y[0]), ir.IntType(LANES))
        return [builder.zext(bits, ir.IntType(64))]

    return operation(types.int64, (a, b), emit)


@intrinsic
def first_lanes(_: Any, a: Value, count: Any) -> Value:
    """`a` with zeros from lane `count` on."""

    def emit(builder: ir.IRBuilder, x: Any, limit: Any) -> ir.Value:
        number = x.type([float(lane) for lane in range(LANES)])
        return builder.select(builder.fcmp_ordered("<", number, limit), x, x.type(None))

    return elementwise((a, count), emit)


def _across_lanes(a: Any, combine: Callable[..., ir.Value]) -> tuple:
    def halve(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        while (half := x.type.count // 2) > 0:
            low, high = range(half), range(half, 2 * half)
            x = combine(builder, pick(builder, x, low), pick(builder, x, high))
        return builder.extract_element(x, INT(0))

    return operation(tensor(a.shape, 1), (a,), lambda builder, xs: [halve(builder, x) for x in xs])


@intrinsic
def total(_: Any, a: Value) -> Value:
    """The sum over the lanes."""
    return _across_lanes(a, ir.IRBuilder.fadd)


@intrinsic
def largest(_: Any, a: Value) -> Value:
    """The maximum over the lanes."""
    return _across_lanes(a, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), y, x))
