"""The threads that run the optimiser's kernels together."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Self

from cellsne.kernels.team import new_job


class ThreadTeam:
    """The calling thread and `threads - 1` helpers. Use it in a `with` block."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        # For whole tasks, while the calling thread waits.
        self.pool = ThreadPoolExecutor(threads, thread_name_prefix="cellsne")
        self._helpers = ThreadPoolExecutor(max(threads - 1, 1), thread_name_prefix="cellsne")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for pool in (self.pool, self._helpers):
            pool.shutdown(cancel_futures=True)

    def start(
        self,
        kernel: Callable[..., None],
        phase_sizes: Sequence[int],
        *args: Any,
        scratch: Sequence[tuple] = (),
    ) -> Callable[[], None]:
        """Queues `kernel(job, *scratch[thread], *args)` for the helpers; returns the caller's call.

        That call returns only when the whole job is done, so the helpers need no joining: one that
        arrives late finds no ticket left.
        """
        job = new_job(phase_sizes)
        own = scratch or [()] * self.threads
        for helper in range(1, min(self.threads, max(phase_sizes))):
            self._helpers.submit(kernel, job, *own[helper], *args)
        return partial(kernel, job, *own[0], *args)

    def run(self, *args: Any, scratch: Sequence[tuple] = ()) -> None:
        """`start` a job, and see it to its end."""
        self.start(*args, scratch=scratch)()
