"""The far field: φ(y) = Σ w(y, yⱼ) over distant nodes, as a cubic around a target's centre.

One potential gives all that t-SNE needs: Z is the sum of φ over the points, and the repulsion on a
point is -∇φ/2. Sources carry their second moments; about their centres of mass the first are zero.
"""

from typing import NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel
from cellsne.kernels.tsne.tail import Dof, derivatives, similarity, softened
from cellsne.kernels.tsne.tree import Tree
from cellsne.kernels.vector.algebra import add_diagonal, dot, outer, trace
from cellsne.kernels.vector.memory import Column, column, gather, read, write
from cellsne.kernels.vector.simd import LANES, Matrix, Scalar, Vector, spread, total, zero_like


class Expansions(NamedTuple):
    """φ and its derivatives, for each target that waits on the stack."""

    value: np.ndarray
    slope: Column
    curvature: Column
    # The third derivative is `cubic` plus the symmetric product of `tilt` with the identity.
    cubic: Column
    tilt: Column


def new_expansions(length: int, dims: int) -> Expansions:
    return Expansions(
        value=np.zeros(length, np.float32),
        slope=column(length, dims),
        curvature=column(length, dims, dims),
        cubic=column(length, dims, dims, dims),
        tilt=column(length, dims),
    )


@inline_kernel
def clear(field: Expansions, slot: int) -> None:
    field.value[slot] = 0
    write(field.slope, slot, zero_like(read(field.slope, slot)))
    write(field.curvature, slot, zero_like(read(field.curvature, slot)))
    write(field.cubic, slot, zero_like(read(field.cubic, slot)))
    write(field.tilt, slot, zero_like(read(field.tilt, slot)))


@inline_kernel
def node_field(offset: Vector, mass: Scalar, moment: Matrix, dof: Dof) -> tuple[Scalar, Vector]:
    """φ and the repulsion, -∇φ/2, of a node, at an offset from its centre."""
    inverse = 1 / softened(dot(offset, offset), dof)
    once, twice = softened(np.float32(1), dof), softened(np.float32(2), dof)
    skew = (np.float32(2) * once * inverse) * dot(moment, offset)
    around, along = trace(moment) * inverse, dot(skew, offset) * inverse
    w = similarity(inverse, dof)
    push = (mass - once * around + twice * along) * offset - skew
    return w * (mass - around + along), w * inverse * push


@inline_kernel
def absorb(
    field: Expansions, slot: int, center: Vector, tree: Tree, far: np.ndarray, count: int, dof: Dof
) -> None:
    """Adds the nodes `far[:count]`, sixteen at a time. The list is padded with an empty node."""
    push = tilt = zero_like(spread(center))
    value = isotropic = dot(push, push)
    curvature = outer(push, push)
    cubic = outer(curvature, push)
    for k in range(0, count, LANES):
        offset = center - gather(tree.center, far, k)
        mass = gather(tree.mass, far, k)
        own_value, own_push = node_field(offset, mass, gather(tree.moment, far, k), dof)
        value += own_value
        push += own_push
        _, first, second, third = derivatives(dot(offset, offset), dof)
        square = outer(offset, offset)
        isotropic += mass * first
        curvature += mass * second * square
        tilt += mass * second * offset
        cubic += outer(square, mass * third * offset)
    curvature = add_diagonal(curvature, isotropic)
    field.value[slot] += total(value)
    write(field.slope, slot, read(field.slope, slot) - 2 * total(push))
    write(field.curvature, slot, read(field.curvature, slot) + total(curvature))
    write(field.cubic, slot, read(field.cubic, slot) + total(cubic))
    write(field.tilt, slot, read(field.tilt, slot) + total(tilt))


@inline_kernel
def evaluate(field: Expansions, slot: int, offset: Vector) -> tuple[Scalar, Vector, Vector]:
    """φ, ∇φ and the change in curvature, at an offset from the expansion's centre."""
    slope, tilt = read(field.slope, slot), read(field.tilt, slot)
    bend = dot(read(field.cubic, slot), offset) + outer(tilt, offset) + outer(offset, tilt)
    bend = add_diagonal(bend, dot(tilt, offset))
    linear, quadratic = dot(read(field.curvature, slot), offset), dot(bend, offset)
    value = field.value[slot] + dot(slope + 0.5 * linear + (1 / 6) * quadratic, offset)
    return value, slope + linear + 0.5 * quadratic, bend


@inline_kernel
def shift(field: Expansions, source: int, slot: int, offset: Vector) -> None:
    """Expands the same cubic around a centre moved by `offset`. The slots may be one."""
    value, slope, bend = evaluate(field, source, offset)
    field.value[slot] = value
    write(field.slope, slot, slope)
    write(field.curvature, slot, read(field.curvature, source) + bend)
    write(field.cubic, slot, read(field.cubic, source))
    write(field.tilt, slot, read(field.tilt, source))
