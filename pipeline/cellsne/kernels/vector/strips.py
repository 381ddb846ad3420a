"""float64 values in registers, for the sums that sparse matrices are added up in."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from cellsne.kernels._jit import intrinsic
from cellsne.kernels.vector.memory import access, places
from cellsne.kernels.vector.simd import INT, LANES, call_named, pick, register, unpack

STRIP = 32
_DOUBLES = register(STRIP, ir.DoubleType())


class _Strip(types.Type):
    def __init__(self) -> None:
        super().__init__("Strip")


@register_model(_Strip)
class _StripModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Strip) -> None:
        super().__init__(manager, kind, _DOUBLES)


_STRIP = _Strip()


@intrinsic
def read_strip(_: Any, array: Any, start: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value) -> ir.Value:
        return builder.load(at(i, _DOUBLES), align=8)

    return access(_STRIP, array, (types.intp,), emit)


@intrinsic
def write_strip(_: Any, array: Any, start: Any, strip: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, at: Any, i: ir.Value, x: ir.Value) -> None:
        builder.store(x, at(i, _DOUBLES), align=8)

    return access(types.void, array, (types.intp, strip), emit)


@intrinsic
def add_scaled(_: Any, sums: Any, factor: Any, strip: Any) -> Any:
    """sums + factor × strip. Both factors must be float32 values.

    Their product is then exact, so it is all one whether the CPU fuses the two operations.
    """

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list) -> ir.Value:
        one = builder.insert_element(_DOUBLES(ir.Undefined), values[1], INT(0))
        terms = pick(builder, one, [0] * STRIP), values[2], values[0]
        return call_named(builder, f"llvm.fmuladd.v{STRIP}f64", _DOUBLES, *terms)

    return _STRIP(sums, types.float64, strip), generate


@intrinsic
def add_moments(_: Any, sums: Any, genes: Any, start: Any, values: Any, weight: Any) -> Any:
    """Adds 1, x, wx and (wx)² of sixteen values to the rows `genes[start : start + 16]`.

    The rows are added to in pairs, which take one shuffle each to form.
    """

    def emit(
        context: Any, builder: ir.IRBuilder, at: Any, held: Any, i: Any, x: Any, w: Any
    ) -> None:
        rows, doubles = places(context, builder, genes, held, i), register(LANES, ir.DoubleType())
        x = builder.fpext(unpack(context, builder, values, x, LANES)[0], doubles)
        w = builder.insert_element(doubles(ir.Undefined), w, INT(0))
        wx = builder.fmul(x, pick(builder, w, [0] * LANES))
        halves = {0: (doubles([1.0] * LANES), x), 2: (wx, builder.fmul(wx, wx))}
        for lane, row in enumerate(rows):
            for column, (a, b) in halves.items():
                pair = pick(builder, a, [lane, LANES + lane], b)
                place = at(builder.add(builder.mul(row, row.type(4)), row.type(column)), pair.type)
                builder.store(builder.fadd(builder.load(place, align=8), pair), place, align=8)

    return access(types.void, sums, (genes, types.intp, values, types.float64), emit)
