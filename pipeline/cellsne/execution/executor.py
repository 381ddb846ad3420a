"""What runs tasks, and the default: Dask's threaded scheduler, which opens no port."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol, TypeVar

import psutil
from threadpoolctl import threadpool_limits

from cellsne.execution.budget import MemoryEstimate
from cellsne.execution.heap import release_freed_memory

T = TypeVar("T")
Advance = Callable[[int, int], None]


class Executor(Protocol):
    # Worker processes that share the memory of the driver's machine.
    local_workers: int

    def each(
        self, job: Callable[[int], T], indices: Sequence[int], done: Callable[[T], None]
    ) -> None:
        """Run `job` on each index. `done` gets the outcomes, on the calling thread."""

    def each_delayed(
        self, task: Callable[..., T], calls: Sequence[tuple[Any, ...]], done: Callable[[T], None]
    ) -> None:
        """Run `task(*call)` for each call, whose arguments may be Dask's delayed values.

        They are computed as one graph, so what several of them need is computed once.
        """

    def run_exclusive(self, job: Callable[[int, Advance], T], advance: Advance) -> T:
        """Run `job(threads, advance)` with the cores of one machine that its budget allows."""

    def begin(self, stage: str, need: MemoryEstimate, stored: bool) -> None:
        """Prepare for a stage. If it is `stored`, its tasks will mostly just check blocks."""

    def begin_step(self, step: str) -> None:
        """Name the tasks that follow, for a dashboard."""

    def release_workers(self) -> None:
        """The stage that has begun needs none, so let go of those that cost as they wait."""

    def memory(self) -> int:
        """Bytes in use now, by the driver and the workers together."""


@dataclass
class Threads:
    """Runs everything in this process. Tasks share their arguments, which are never copied."""

    threads: int
    budget: int | None = None
    local_workers: int = 0

    def __post_init__(self) -> None:
        self._tasks = self.threads

    def begin(self, stage: str, need: MemoryEstimate, stored: bool) -> None:
        release_freed_memory()
        self._tasks = need.tasks_within(self.budget, self.threads)

    def each(
        self, job: Callable[[int], T], indices: Sequence[int], done: Callable[[T], None]
    ) -> None:
        from dask.local import get_async

        # Dask starts with the highest key, and inputs are best read from their beginning.
        graph = {f"block-{len(indices) - n:09}": (job, index) for n, index in enumerate(indices)}
        callbacks = [(None, None, None, lambda key, outcome, *state: done(outcome), None)]
        pool = ThreadPoolExecutor(self._tasks, thread_name_prefix="cellsne")
        wait = True
        try:
            get_async(
                pool.submit, self._tasks, graph, list(graph), callbacks=callbacks, chunksize=1
            )
        except KeyboardInterrupt:
            # What the running tasks go on to publish is whole, so they need not be waited for.
            wait = False
            raise
        finally:
            pool.shutdown(wait, cancel_futures=True)

    def each_delayed(
        self, task: Callable[..., T], calls: Sequence[tuple[Any, ...]], done: Callable[[T], None]
    ) -> None:
        from dask import compute, delayed

        if held := futures_in(calls):
            # Their cluster may not see the run folder, so it only sends the values.
            for call in calls:
                done(task(*compute(*call, scheduler=held[0].client)))
            return
        tasks = [delayed(task)(*call) for call in calls]
        keys = {each.key for each in tasks}

        def ended(key: object, outcome: Any, *state: object) -> None:
            if key in keys:
                done(outcome)

        callbacks = [(None, None, None, ended, None)]
        with ThreadPoolExecutor(self._tasks, thread_name_prefix="cellsne") as pool:
            compute(*tasks, scheduler="threads", pool=pool, callbacks=callbacks)

    def run_exclusive(self, job: Callable[[int, Advance], T], advance: Advance) -> T:
        return job(self._tasks, advance)

    def begin_step(self, step: str) -> None:
        pass

    def release_workers(self) -> None:
        pass

    def memory(self) -> int:
        return psutil.Process().memory_info().rss


def futures_in(calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    """The values that a cluster holds for the calls, as it does after `persist`."""
    if "distributed" not in sys.modules:
        return []
    # The chunks of an array share one graph.
    return sys.modules["distributed"].futures_of(list(calls[0]))


class _BlasLimit:
    """BLAS splits its sums by its thread count, so the same bits need it on one thread.

    The limit is global to the process. It is lifted when the last user leaves.
    """

    def __init__(self) -> None:
        self._guard = threading.Lock()
        self._users = 0
        self._limits: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        # SciPy carries a second BLAS, and only a library that is loaded can be limited.
        if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
            import_module("scipy.linalg")

        with self._guard:
            if not self._users:
                self._limits = threadpool_limits(1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._guard:
                self._users -= 1
                if not self._users:
                    self._limits.restore_original_limits()


single_threaded_blas = _BlasLimit()
