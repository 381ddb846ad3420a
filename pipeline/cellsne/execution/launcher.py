"""Starts local workers as forks of one process, so that all share its imports.

Those take seconds, and go on beside the driver's own. `multiprocessing` would run the user's script
again, and the driver has threads, so it cannot fork itself. Workers are ready two to three
times as soon as by distributed's default, in less memory (`python -m benchmarks.workers`).
"""

import gc
import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil

from cellsne.execution import ONE_BLAS_THREAD
from cellsne.execution.heap import ONE_HEAP

_WORKER = "distributed.cli.dask_worker"
# Whatever defines a task.
TASK_MODULES = ("cellsne.engine.graph", "cellsne.engine.runner", "cellsne.execution.tasks")


class Launcher:
    """`folder` is private to the run, and holds the workers' log."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.log = folder, folder / "workers.log"
        self._parent = None
        # Elsewhere there is no fork, or the system's libraries do not survive one.
        if sys.platform == "linux":
            self._parent = self._start(__name__, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def worker(self, arguments: list[str]) -> psutil.Process:
        """`arguments` are those of `dask worker`."""
        if self._parent is not None:
            with suppress(OSError, ValueError, psutil.NoSuchProcess):
                self._parent.stdin.write(f"{json.dumps(arguments)}\n".encode())
                return psutil.Process(int(self._parent.stdout.readline()))
        return self._start(_WORKER, *arguments)

    def close(self) -> None:
        if self._parent is not None:
            # The group has any worker whose start was interrupted.
            with suppress(ProcessLookupError):
                os.killpg(self._parent.pid, signal.SIGKILL)
            self._parent.communicate()

    def _start(self, module: str, *arguments: str, **pipes: Any) -> psutil.Popen:
        # They import what this process imports, and Ctrl-C reaches them through it alone.
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        with self.log.open("ab") as log:
            return psutil.Popen(
                [sys.executable, "-P", "-m", module, *arguments],
                **{"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log} | pipes,
                bufsize=0,
                env=dict([ONE_HEAP]) | environment | ONE_BLAS_THREAD,
                start_new_session=True,
            )


_current: ContextVar[Launcher | None] = ContextVar("launcher", default=None)


@contextmanager
def launcher() -> Iterator[Launcher]:
    """Inside another such block it gives the same one, so that a command can start it early."""
    if outer := _current.get():
        yield outer
        return
    with tempfile.TemporaryDirectory(prefix="cellsne-") as folder:
        started = Launcher(Path(folder))
        token = _current.set(started)
        try:
            yield started
        finally:
            _current.reset(token)
            started.close()


def load_tasks() -> None:
    """Import what defines the tasks, and load one kernel, which also sets up Numba."""
    import numpy as np

    from cellsne.kernels.readers.entries import is_clean

    for module in TASK_MODULES:
        import_module(module)
    is_clean(np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0, np.float32), 1)


def _serve() -> None:
    """For each line of arguments, forks a worker and answers with its id."""
    answers = os.dup(1)
    os.dup2(2, 1)
    # A collection would touch every object, and so copy the pages that the workers share.
    gc.disable()
    run_worker = import_module(_WORKER).main
    load_tasks()
    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    for line in sys.stdin:
        if not (worker := os.fork()):
            os.close(answers)
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            # It ends by raising SystemExit.
            run_worker(json.loads(line))
        os.write(answers, b"%d\n" % worker)


if __name__ == "__main__":
    _serve()
