"""A cluster that the driver starts: the scheduler in its own process, and workers from a pool."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol, TypeVar

import dask
from distributed import Client, Scheduler, SpecCluster

from cellsne.execution import ClusterError
from cellsne.execution.budget import MemoryEstimate
from cellsne.execution.certificates import Keys
from cellsne.execution.executor import Advance, Threads
from cellsne.execution.remote import Remote, quiet_dask
from cellsne.execution.tasks import Ticket
from cellsne.settings import Settings

T = TypeVar("T")

# Without these, each worker serves HTTP on every interface.
WORKER_ARGUMENTS = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# A worker that finds no scheduler for this long ends itself.
WORKER_PATIENCE_SECONDS = 60
# Dead workers are replaced until this many for each wanted one have died in a row.
REPLACEMENTS = 3
_CONFIG = {
    "distributed.scheduler.worker-ttl": "90s",
    "distributed.worker.profile.enabled": False,
}
# Dask's usual port. If it is taken, Dask picks another.
_DASHBOARD = "127.0.0.1:8787"
# Pages that only show. Dask's other routes proxy requests and retire workers.
_DASHBOARD_ROUTES = ["distributed.http.scheduler.info", "distributed.http.statics"]

log = logging.getLogger("cellsne")


class Pool(Protocol):
    """Where workers come from."""

    # Bytes for each worker.
    budget: int

    def start(self) -> None:
        """Ask for one more worker."""

    def coming_or_alive(self) -> int: ...

    def stop(self) -> None:
        """End all the workers."""

    def diagnosis(self) -> str:
        """Where to learn why workers die."""


class ManagedCluster(Remote):
    """Replaces the workers that die. Exclusive steps run on the driver's own machine."""

    def __init__(
        self, client: Client, ticket: Ticket, settings: Settings, pool: Pool, here: Threads
    ) -> None:
        super().__init__(client, ticket, settings)
        self._pool = pool
        self._here = here
        self._wanted = settings.workers or 1
        self._started_since_progress = 0
        self._ever_started = False

    def begin(self, stage: str, need: MemoryEstimate, stored: bool) -> None:
        super().begin(stage, need, stored)
        self._here.begin(stage, need, stored)

    def each(
        self, job: Callable[[int], T], indices: Sequence[int], done: Callable[[T], None]
    ) -> None:
        def progressed(outcome: T) -> None:
            self._started_since_progress = 0
            done(outcome)

        super().each(job, indices, progressed)

    def run_exclusive(self, job: Callable[[int, Advance], T], advance: Advance) -> T:
        return self._here.run_exclusive(job, advance)

    def _budget_of_a_worker(self) -> int:
        return self._pool.budget

    def _tend_workers(self) -> bool:
        if len(self._workers) >= self._wanted:
            return False
        for _ in range(self._wanted - self._pool.coming_or_alive()):
            if self._started_since_progress >= self._wanted * (REPLACEMENTS + 1):
                raise ClusterError(f"The workers keep ending.\n{self._pool.diagnosis()}")
            if self._ever_started:
                log.info("A worker has ended; starting another.")
            self._started_since_progress += 1
            self._pool.start()
        self._ever_started = True
        return True


class Releasing(ManagedCluster):
    """Holds workers only while they have work, for pools in which waiting workers cost."""

    _local = False

    def begin(self, stage: str, need: MemoryEstimate, stored: bool) -> None:
        super().begin(stage, need, stored)
        self._local = stored

    def release_workers(self) -> None:
        self._pool.stop()
        # Those that a later stage asks for replace none that has died.
        self._local, self._workers, self._ever_started = True, {}, False

    def each(
        self, job: Callable[[int], T], indices: Sequence[int], done: Callable[[T], None]
    ) -> None:
        each = self._here.each if self._local else super().each
        each(job, indices, done)


@contextmanager
def own_scheduler(keys: Keys | None, dashboard: bool, **where: Any) -> Iterator[Client]:
    """A scheduler in this process, on the `host` or the `interface` given."""
    security = keys.security() if keys else None
    options = {
        "protocol": "tls://" if keys else "tcp://",
        "security": security,
        "port": 0,
        "dashboard": dashboard,
        "dashboard_address": _DASHBOARD if dashboard else "127.0.0.1:0",
        **where,
    }
    with ExitStack() as stack:
        stack.enter_context(quiet_dask())
        try:
            routes = {"distributed.scheduler.http.routes": _DASHBOARD_ROUTES if dashboard else []}
            with dask.config.set(_CONFIG | routes), warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"Port \d+ is already in use")
                scheduler = {"cls": Scheduler, "options": options}
                cluster = SpecCluster(scheduler=scheduler, security=security)
        except RuntimeError as error:
            raise ClusterError(f"The scheduler did not start: {error.__cause__ or error}") from None
        stack.enter_context(cluster)
        if dashboard:
            log.info(f"Dashboard: http://127.0.0.1:{cluster.scheduler.http_server.port}/status")
        yield stack.enter_context(Client(cluster, security=security, set_as_default=False))
