"""What runs tasks, and the default: a pool of threads, which opens no port."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import islice
from queue import Empty, SimpleQueue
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
        # These tasks need no graph, and Dask's scheduler would cost its import and hold the GIL.
        pool = ThreadPoolExecutor(self._tasks, thread_name_prefix="cellsne")
        wait = True
        try:
            waiting, ended = iter(indices), SimpleQueue[Future[T]]()

            def start(count: int) -> None:
                for index in islice(waiting, count):
                    pool.submit(job, index).add_done_callback(ended.put)

            # A thread finds its next task waiting, but a failure leaves few to cancel.
            start(2 * self._tasks - 1)
            for _ in indices:
                done(_next_of(ended).result())
                start(1)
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


def _next_of(queue: SimpleQueue[T]) -> T:
    """On Windows, Ctrl-C does not end a wait that has no limit."""
    while True:
        with suppress(Empty):
            return queue.get(timeout=0.1)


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
