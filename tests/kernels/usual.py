"""Rewrites the list of the kernels that a first run compiles ahead. It takes about two minutes.

python -m tests.kernels.usual
"""

import json
import os
import tempfile
import time
from pathlib import Path

from numba import types
from numba.core import event

# Either side of the size from which the search is approximate.
SIZES = (12_000, 100_000)


def name_of(member):
    return f"{member.__module__.removeprefix('cellsne.kernels.')}:{member.__name__}"


def described(kind):
    """The inverse of `type_of`."""
    if isinstance(kind, types.BaseTuple):
        name = name_of(kind.instance_class) if hasattr(kind, "instance_class") else ""
        return {name: [described(field) for field in kind]}
    if isinstance(kind, types.Record):
        values = kind.typeof("value")
        return "x".join(map(str, [values.dtype, *values.shape]))
    if isinstance(kind, types.Array):
        return f"{described(kind.dtype)}[{','.join(':' * kind.ndim)}]"
    return str(kind)


class Timer(event.Listener):
    """The seconds that each kernel took to compile, with all that it calls."""

    def __init__(self):
        self.seconds, self._starts = {}, []

    def on_start(self, _):
        self._starts.append(time.thread_time())

    def on_end(self, ended):
        seconds = time.thread_time() - self._starts.pop()
        if not self._starts:
            self.seconds[ended.data["dispatcher"], ended.data["args"]] = seconds


def main(folder):
    os.environ["NUMBA_CACHE_DIR"] = str(folder)
    import cellsne
    from cellsne.kernels._usual import LIST, type_of
    from cellsne.simulate import write_atlas

    lines = []
    for cells in SIZES:
        write_atlas(atlas := folder / f"{cells}.h5ad", cells)
        with event.install_listener("numba:compile", timer := Timer()):
            cellsne.run(atlas, folder / str(cells), threads=1)
        # The run itself goes in order of use, and would have to wait for a costly one begun late.
        for kernel, kinds in sorted(timer.seconds, key=timer.seconds.get, reverse=True):
            arguments = [described(kind) for kind in kinds]
            if repr(tuple(map(type_of, arguments))) == repr(kinds):
                lines.append(json.dumps([name_of(kernel.py_func), *arguments]) + "\n")
            else:
                print(f"Left out, since `type_of` cannot make its types: {kernel} {kinds}")
    LIST.write_text("".join(lines))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
