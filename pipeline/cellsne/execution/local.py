"""--workers: worker processes on this machine, on loopback."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import TypeVar

import psutil

from cellsne.core.locations import redact
from cellsne.core.machine import usable_cores
from cellsne.execution.budget import BASE, MemoryEstimate, all_threads, budget
from cellsne.execution.certificates import new_keys
from cellsne.execution.executor import Executor, Threads
from cellsne.execution.heap import release_freed_memory
from cellsne.execution.launcher import Launcher
from cellsne.execution.managed import (
    WORKER_ARGUMENTS,
    WORKER_PATIENCE_SECONDS,
    ManagedCluster,
    own_scheduler,
)
from cellsne.execution.remote import ticket_for
from cellsne.settings import Settings
from cellsne.store.storage import Storage

T = TypeVar("T")

LOOPBACK = "127.0.0.1"


@dataclass
class Processes:
    launcher: Launcher
    arguments: list[str]
    budget: int
    running: list[psutil.Process] = field(default_factory=list)

    def start(self) -> None:
        self.running.append(self.launcher.worker(self.arguments))

    def coming_or_alive(self) -> int:
        self.running = psutil.wait_procs(self.running, timeout=0)[1]
        return sum(map(_is_alive, self.running))

    def stop(self) -> None:
        # They hold nothing that is not stored.
        for process in self.running:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        psutil.wait_procs(self.running, timeout=5)

    def diagnosis(self) -> str:
        lines = self.launcher.log.read_text(errors="replace").splitlines()[-10:]
        return redact("\n".join(["If memory ran out, give --memory. Their last words:", *lines]))


def _is_alive(process: psutil.Process) -> bool:
    """A worker whose launcher has gone may find nobody to reap it."""
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


class LocalCluster(ManagedCluster):
    def begin(self, stage: str, need: MemoryEstimate, stored: bool) -> None:
        super().begin(stage, need, stored)
        if self._settings.memory is not None and self._workers:
            with self.explained():
                self._client.run(release_freed_memory, on_error="ignore")

    def each(
        self, job: Callable[[int], T], indices: Sequence[int], done: Callable[[T], None]
    ) -> None:
        """A lone task is quicker where it is, while the workers may still be starting."""
        each = self._here.each if len(indices) == 1 else super().each
        each(job, indices, done)


@contextmanager
def local_cluster(settings: Settings, storage: Storage, launcher: Launcher) -> Iterator[Executor]:
    workers, cores = settings.workers or 1, usable_cores()
    threads = settings.threads or max(cores // workers, 1)
    with ExitStack() as stack:
        folder = launcher.folder
        # Other users of this machine can reach its loopback, so TLS is used where it can be.
        keys = stack.enter_context(new_keys(folder)) if find_spec("cryptography") else None
        client = stack.enter_context(own_scheduler(keys, settings.dashboard, host=LOOPBACK))
        arguments = [
            *(client.scheduler.address, "--host", LOOPBACK, "--no-nanny"),
            *("--nthreads", str(threads), "--memory-limit", "0"),
            *("--death-timeout", str(WORKER_PATIENCE_SECONDS), "--local-directory", str(folder)),
            *WORKER_ARGUMENTS,
            *(keys.worker_arguments() if keys else []),
        ]
        pool = Processes(launcher, arguments, (budget(settings) - BASE) // workers)
        stack.callback(pool.stop)
        ticket = stack.enter_context(ticket_for(storage))
        here = Threads(min(all_threads(settings, workers), cores), budget(settings, workers))
        executor = LocalCluster(client, ticket, settings, pool, here)
        executor.local_workers = workers
        yield executor
