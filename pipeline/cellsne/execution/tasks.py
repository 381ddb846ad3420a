"""What runs on a worker around each job: the checks that it belongs to this run, and its limits."""

import pickle
import socket
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from cellsne import _version
from cellsne.errors import InputError
from cellsne.execution import ClusterError
from cellsne.execution.executor import single_threaded_blas
from cellsne.store.storage import Storage

SECONDS_BETWEEN_REPORTS = 0.5


@dataclass(frozen=True)
class Ticket:
    """Sent with every task, so that workers that join late are checked too."""

    version: str
    storage: Storage
    # A file that exists while the driver wants its tasks done.
    marker: str

    def check(self) -> None:
        worker = f"The worker on {socket.gethostname()}"
        if _version.__version__ != self.version:
            raise wrong_version(worker, _version.__version__)
        if not self.storage.exists(self.marker):
            raise InputError(
                f"{worker} cannot see the run folder {self.storage}.",
                "Put the run folder on storage that every worker has at the same path.",
            )


def wrong_version(who: str, version: str | None) -> InputError:
    has = f"has cellsne {version}" if version else "does not have cellsne"
    return InputError(
        f"{who} {has}, and this command is cellsne {_version.__version__}.",
        "Install the same version for the scheduler, the workers and the driver.",
    )


def run_blocks(ticket: Ticket, job: bytes, tasks_at_once: int, indices: Sequence[int]) -> list[Any]:
    return [_run_block(ticket, job, tasks_at_once, index) for index in indices]


def _run_block(ticket: Ticket, job: bytes, tasks_at_once: int, index: int) -> Any:
    ticket.check()
    with _slots(tasks_at_once), single_threaded_blas():
        try:
            return _unpickled(job)(index)
        except InputError as error:
            if isinstance(error.__context__, FileNotFoundError):
                raise InputError(
                    f"The worker on {socket.gethostname()} cannot see the input: {error.cause}",
                    "Put the input on storage that every worker has at the same path.",
                ) from None
            raise


def run_checked(ticket: Ticket, task: Callable[..., Any], *args: Any) -> Any:
    ticket.check()
    return task(*args)


def run_solo(ticket: Ticket, job: bytes, threads: int) -> Any:
    from distributed import get_worker

    ticket.check()
    reported = 0.0

    def advance(done: int, total: int) -> None:
        nonlocal reported
        if time.monotonic() - reported > SECONDS_BETWEEN_REPORTS:
            reported = time.monotonic()
            # Dask cannot cancel a task that has started, so the task stops itself.
            if not ticket.storage.exists(ticket.marker):
                raise ClusterError("The driver of this task has gone.")
            get_worker().log_event(ticket.marker, [done, total])

    with single_threaded_blas():
        return pickle.loads(job)(threads, advance)


@lru_cache(maxsize=1)
def _unpickled(job: bytes) -> Callable[[int], Any]:
    """The tasks of a step share one copy of their arguments, and the records that it has read."""
    return pickle.loads(job)


@lru_cache(maxsize=1)
def _slots(count: int) -> threading.Semaphore:
    return threading.Semaphore(count)
