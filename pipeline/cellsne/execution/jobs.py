"""The jobs of a submitted run: their scripts, and the record of those that were queued."""

import getpass
import os
import shlex
import shutil
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from cellsne.execution import ClusterError
from cellsne.execution.queues import ENDED, QUEUES, Queue, log_name, python_command, render_job
from cellsne.settings import Settings
from cellsne.settings.execution import parse_size
from cellsne.store.hashing import hash_json
from cellsne.store.manifest import JOBS, find_json, write_json
from cellsne.store.storage import Storage

DRIVER, WORKER = "cellsne-driver", "cellsne-worker"
RECORD = f"{JOBS}/jobs.json"
DRIVER_SCRIPT = "driver.sh"
SETTINGS_FILE = "settings.json"


@dataclass
class Jobs:
    """Written by `submit`, and from then on by the driver alone."""

    system: str
    # Holds the scripts, the logs and the keys. Every node must see it.
    folder: str
    user: str = field(default_factory=getpass.getuser)
    # How often a driver has started.
    starts: int = 0
    drivers: list[str] = field(default_factory=list)
    workers: list[str] = field(default_factory=list)

    @classmethod
    def find(cls, storage: Storage) -> Self | None:
        with suppress(TypeError):
            jobs = cls(**find_json(storage, RECORD))
            if jobs.system in QUEUES:
                return jobs
        return None

    def write(self, storage: Storage) -> None:
        write_json(storage, RECORD, asdict(self))

    @property
    def queue(self) -> Queue:
        return QUEUES[self.system]

    def unfinished(self, jobs: list[str]) -> list[str]:
        states = self.queue.states(self.user) if jobs else {}
        return [job for job in jobs if states.get(job, ENDED) != ENDED]

    def describe(self) -> list[dict[str, Any]]:
        try:
            states, absent = self.queue.states(self.user), ENDED
        except ClusterError:
            states, absent = {}, "unknown"
        return [
            {
                "id": job,
                "role": role.removeprefix("cellsne-"),
                "state": states.get(job, absent),
                "log": f"{self.folder}/{log_name(self.system, role, job)}",
            }
            for role, jobs in ((DRIVER, self.drivers), (WORKER, self.workers))
            for job in jobs
        ]

    def queue_driver(self, storage: Storage) -> str:
        script = Path(self.folder, DRIVER_SCRIPT).read_bytes()
        self.drivers.append(self.queue.submit(os.fsdecode(script), Path(self.folder)))
        self.write(storage)
        return self.drivers[-1]


def jobs_folder(storage: Storage) -> Path:
    """Schedulers cannot write logs to an object store, so those go beside the caller."""
    if storage.local:
        return storage.local / JOBS
    return Path.cwd() / f"cellsne-jobs-{hash_json(storage.root)[:8]}"


def driver_script(inputs: list[str], storage: Storage, settings: Settings, folder: Path) -> str:
    threads, memory = settings.driver_threads or 1, parse_size(str(settings.memory), "memory")
    job = render_job(settings, DRIVER, folder, threads, memory, python="python")
    # All but the worker's command, which is the last line.
    preamble = job.job_script().rpartition("\npython ")[0]
    # The driver queues jobs itself, and Grid Engine and PBS give it a bare PATH.
    if command := shutil.which(QUEUES[settings.queue_system].submit_command[0]):
        preamble += f'\nexport PATH="$PATH":{shlex.quote(str(Path(command).absolute().parent))}'
    return f"{preamble}\n{python_command('-m', 'cellsne.cli.job', storage.root, *inputs)}\n"


def worker_script(settings: Settings, folder: Path, scheduler: str, keys: list[str]) -> str:
    from cellsne.execution.managed import WORKER_ARGUMENTS, WORKER_PATIENCE_SECONDS

    # dask-jobqueue joins its arguments with spaces, so they are quoted here. The last value of a
    # flag wins: each worker needs a name of its own, and pausing on memory would only stall it.
    arguments = [*map(shlex.quote, [*WORKER_ARGUMENTS, *keys]), "--memory-limit", "0"]
    job = render_job(
        settings,
        WORKER,
        folder,
        settings.threads or 1,
        parse_size(str(settings.worker_memory), "worker_memory"),
        scheduler=shlex.quote(scheduler),
        python=python_command(),
        worker_command="distributed.cli.dask_worker",
        worker_extra_args=[*arguments, "--name", '"$HOSTNAME-$$"'],
        interface=settings.interface and shlex.quote(settings.interface),
        nanny=False,
        death_timeout=WORKER_PATIENCE_SECONDS,
    )
    return job.job_script()
