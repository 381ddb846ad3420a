"""Lets several threads share one call of a kernel.

A job is a series of phases, each of independent tasks. Every thread enters the same kernel and
draws tickets; a task starts once all earlier phases have finished. No thread is ever required, so a
late or descheduled one holds nobody up between tasks. Results must depend on the task alone.
"""

import sys
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from cellsne.kernels._jit import inline_kernel, intrinsic
from cellsne.kernels._numba_internals import array_struct
from cellsne.kernels.vector.simd import INT, call_named

DONE = -1
# Counters, a cache line apart.
_DRAWN, _FINISHED = 0, 16
_SPINS_BEFORE_YIELDING = 2000


class Job(NamedTuple):
    counters: np.ndarray
    first_ticket: np.ndarray  # of each phase, and one past the last


def new_job(phase_sizes: Sequence[int]) -> Job:
    return Job(np.zeros(32, np.int64), np.array([0, *accumulate(phase_sizes)], np.int64))


def _counter(context: Any, builder: ir.IRBuilder, signature: Any, values: list) -> ir.Value:
    return builder.gep(
        array_struct(context, builder, signature.args[0], values[0]).data, values[1:]
    )


@intrinsic
def _increment(_: Any, counters: Any, which: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, *call: Any) -> ir.Value:
        return builder.atomic_rmw(
            "add", _counter(context, builder, *call), ir.IntType(64)(1), "acq_rel"
        )

    return types.int64(counters, types.intp), generate


@intrinsic
def _observe(_: Any, counters: Any, which: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, *call: Any) -> ir.Value:
        return builder.load_atomic(_counter(context, builder, *call), "acquire", 8)

    return types.int64(counters, types.intp), generate


@intrinsic
def _yield_core(_: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, *_: Any) -> ir.Value:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        return call_named(builder, name, INT)

    return types.int32(), generate


@inline_kernel
def first_task(job: Job) -> tuple[int, int]:
    """The phase and number of a task that may start now; `DONE` once the whole job is finished."""
    ticket = _increment(job.counters, _DRAWN)
    phases = len(job.first_ticket) - 1
    phase = 0
    while phase < phases and ticket >= job.first_ticket[phase + 1]:
        phase += 1
    spins = 0
    while _observe(job.counters, _FINISHED) < job.first_ticket[phase]:
        spins += 1
        if spins > _SPINS_BEFORE_YIELDING:
            _yield_core()
    return (DONE if phase == phases else phase), ticket - job.first_ticket[phase]


@inline_kernel
def next_task(job: Job) -> tuple[int, int]:
    """Marks this thread's task finished, and draws another."""
    _increment(job.counters, _FINISHED)
    return first_task(job)
