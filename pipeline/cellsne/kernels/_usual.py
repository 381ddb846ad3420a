"""The kernels of a default run with their argument types, so that they can be compiled ahead.

`usual.jsonl` has a line for each, in the order in which to compile them. It only saves time: a
kernel that is not listed compiles when it is first called. `python -m tests.kernels.usual` rewrites
it.
"""

import json
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

LIST = Path(__file__).with_name("usual.jsonl")


def usual_kernels() -> Iterator[tuple[str, list[Any]]]:
    """Each kernel's name, for `find`, and its arguments, for `type_of`."""
    for line in LIST.read_text("utf-8").splitlines():
        name, *arguments = json.loads(line)
        yield name, arguments


def find(name: str) -> Any:
    """What "tsne.tree:build" names, within `cellsne.kernels`."""
    module, _, member = name.partition(":")
    return getattr(import_module(f"{__package__}.{module}"), member)


def type_of(argument: Any) -> Any:
    """Numba's type for "int64", "float32[:,:]", "float32x2[:]" or {"team:Job": [its fields]}.

    The third is an array of records, each with two values.
    """
    if isinstance(argument, dict):
        ((name, fields),) = argument.items()
        return types.BaseTuple.from_types(list(map(type_of, fields)), find(name) if name else None)
    if argument == "none":
        return types.none
    element, _, axes = argument.partition("[")
    number, _, shape = element.partition("x")
    dtype = np.dtype([("value", number, tuple(map(int, shape.split("x"))))] if shape else number)
    kind = numba.from_dtype(dtype)
    return types.Array(kind, axes.count(":"), "C") if axes else kind
