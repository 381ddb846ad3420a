"""Processes that compile a first run's later kernels into the cache, while its first stages work.

Numba compiles one kernel at a time in a process. The helpers start when the run first misses one of
the usual kernels, and end with the run. A process claims a kernel by locking one byte of a shared,
nameless file, so none is compiled twice, and a claim ends with the process that held it.
"""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from cellsne.kernels import _cache
from cellsne.kernels._usual import find, type_of, usual_kernels

# More would only wait for the costliest kernel.
MOST_HELPERS = 7
# The peak of one, with room to spare.
HELPER_BYTES = 450 * 2**20
# After this long, a process compiles a kernel that another has claimed.
_PATIENCE_SECONDS, _POLL_SECONDS = 60, 0.02


class _Taken(BaseException):
    """Another process has the kernel. Numba would wrap an ordinary exception."""


class _Claims(_cache.Claims):
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def acquire(self, kernel: str, number: int) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not self._lock(number) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def release(self, number: int | None = None) -> None:
        """One claim, or all."""
        import fcntl

        with suppress(OSError):
            fcntl.lockf(self._descriptor, fcntl.LOCK_UN, *(() if number is None else (1, number)))

    def _lock(self, number: int) -> bool:
        import fcntl

        try:
            fcntl.lockf(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, number)
        except (BlockingIOError, PermissionError):
            return False
        except OSError:
            # Without locks, some kernels are compiled twice.
            pass
        return True


class _RunClaims(_Claims):
    """Those of the run's own process, which starts the helpers."""

    def __init__(self, count: int) -> None:
        self._count, self._guard = count, threading.Lock()
        self._file: IO[bytes] | None = None
        self._helpers: list[subprocess.Popen] = []

    def acquire(self, kernel: str, number: int) -> None:
        with self._guard, suppress(OSError):
            if self._count and any(kernel == name for name, _ in usual_kernels()):
                count, self._count = self._count, 0
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                self._descriptor = self._file.fileno()
                self._lock(number)
                for _ in range(count):
                    self._helpers.append(self._start())
        if self._file:
            super().acquire(kernel, number)

    def release(self, number: int | None = None) -> None:
        if self._file:
            super().release(number)

    def close(self) -> None:
        with self._guard:
            self._count = 0
            for helper in self._helpers:
                helper.kill()
            for helper in self._helpers:
                helper.communicate()
            if file := self._file:
                self._file = None
                file.close()

    def _start(self) -> subprocess.Popen:
        # `multiprocessing` would run the user's script again. Ctrl-C reaches only this process.
        path = os.pathsep.join(filter(None, sys.path))
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(self._descriptor)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[self._descriptor],
            env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,
        )


class _HelperClaims(_Claims):
    """A helper passes over a claimed kernel, but waits for one that its own kernel calls."""

    is_compiling = False

    def acquire(self, kernel: str, number: int) -> None:
        if self.is_compiling:
            super().acquire(kernel, number)
        elif not self._lock(number):
            raise _Taken
        self.is_compiling = True


@contextmanager
def compiling_ahead(helpers: int) -> Iterator[None]:
    """Within this block, a cache that lacks the usual kernels is filled by up to `helpers`."""
    if helpers < 1 or os.name != "posix" or not sys.executable or _cache.KernelCache.claims:
        yield
        return
    _cache.KernelCache.claims = claims = _RunClaims(min(helpers, MOST_HELPERS))
    try:
        yield
    finally:
        _cache.KernelCache.claims = None
        claims.close()


def _help(descriptor: int) -> None:
    def end_with_the_run() -> None:
        # The pipe closes even if the run is killed outright.
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=end_with_the_run, daemon=True).start()
    _cache.KernelCache.claims = claims = _HelperClaims(descriptor)
    for name, arguments in usual_kernels():
        # If a kernel is at fault, the run will say so when it calls it.
        with suppress(_Taken, Exception):
            find(name).compile(tuple(map(type_of, arguments)))
        claims.release()
        claims.is_compiling = False


if __name__ == "__main__":
    _help(int(sys.argv[1]))
