"""The executor of a submitted run, whose workers are jobs of the queue."""

import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from cellsne.execution import ClusterError
from cellsne.execution.budget import budget
from cellsne.execution.certificates import new_keys
from cellsne.execution.executor import Executor, Threads
from cellsne.execution.jobs import Jobs, worker_script
from cellsne.settings import Settings
from cellsne.settings.execution import parse_size
from cellsne.store.storage import Storage

# Administrators ask that the scheduler is not polled hard.
SECONDS_BETWEEN_POLLS = 10.0
# Bridges for containers and virtual machines, which lead to no other node.
_VIRTUAL = ("docker", "virbr", "br-", "veth", "cni")


@dataclass
class WorkerJobs:
    jobs: Jobs
    storage: Storage
    script: str
    budget: int
    live: list[str] = field(default_factory=list)
    polled: float = field(default_factory=time.monotonic)

    def start(self) -> None:
        job = self.jobs.queue.submit(self.script, Path(self.jobs.folder))
        self.live.append(job)
        self.jobs.workers.append(job)
        self.jobs.write(self.storage)

    def coming_or_alive(self) -> int:
        if time.monotonic() - self.polled > SECONDS_BETWEEN_POLLS:
            self.polled = time.monotonic()
            # A scheduler that does not answer has not lost the jobs.
            with suppress(ClusterError):
                self.live = self.jobs.unfinished(self.live)
        return len(self.live)

    def stop(self) -> None:
        # Some schedulers fail on a job that has just ended. Any that is missed ends by itself.
        with suppress(ClusterError):
            if self.live:
                self.jobs.queue.cancel(self.live)
        self.live = []

    def diagnosis(self) -> str:
        return f"Their logs are in {self.jobs.folder}. If they cannot connect, set --interface."


@contextmanager
def queued_cluster(jobs: Jobs, settings: Settings, storage: Storage) -> Iterator[Executor]:
    here = Threads(settings.driver_threads or 1, budget(settings))
    if not settings.workers:
        yield here
        return
    from cellsne.execution.managed import Releasing, own_scheduler
    from cellsne.execution.remote import ticket_for

    folder = Path(jobs.folder)
    _tidy_after_dead_driver(jobs)
    with ExitStack() as stack:
        keys = stack.enter_context(new_keys(folder))
        where = (
            {"interface": settings.interface} if settings.interface else {"host": _own_address()}
        )
        client = stack.enter_context(own_scheduler(keys, settings.dashboard, **where))
        script = worker_script(settings, folder, client.scheduler.address, keys.worker_arguments())
        memory = parse_size(str(settings.worker_memory), "worker_memory")
        pool = WorkerJobs(jobs, storage, script, memory)
        stack.callback(pool.stop)
        yield Releasing(client, stack.enter_context(ticket_for(storage)), settings, pool, here)


def _tidy_after_dead_driver(jobs: Jobs) -> None:
    for keys in Path(jobs.folder).glob("keys-*"):
        shutil.rmtree(keys, ignore_errors=True)
    with suppress(ClusterError):
        if orphans := jobs.unfinished(jobs.workers):
            jobs.queue.cancel(orphans)


def _own_address() -> str:
    try:
        address = socket.gethostbyname(socket.gethostname())
    except OSError:
        raise ClusterError(
            f"This node's name, {socket.gethostname()}, has no address.\n"
            "Name the network between the nodes with --interface."
        ) from None
    if not address.startswith("127."):
        return address
    # Debian and Ubuntu give the host's own name 127.0.1.1, which no other node can reach.
    states = psutil.net_if_stats()
    reachable = (
        each.address
        for name, addresses in psutil.net_if_addrs().items()
        if name in states and states[name].isup and not name.startswith(_VIRTUAL)
        for each in addresses
        if each.family == socket.AF_INET and not each.address.startswith(("127.", "169.254."))
    )
    return next(reachable, address)
