"""Queue a run, and carry it through walltimes and pre-emptions from inside its job."""

import json
import logging
import math
import os
import re
import shutil
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from cellsne.engine.driver import preflight
from cellsne.engine.request import Request
from cellsne.engine.sizing import check_fit, needs_of_run
from cellsne.errors import InputError
from cellsne.execution import ClusterError
from cellsne.execution.budget import MIB
from cellsne.execution.jobs import (
    DRIVER_SCRIPT,
    SETTINGS_FILE,
    Jobs,
    driver_script,
    jobs_folder,
    worker_script,
)
from cellsne.execution.queues import QUEUES, Queue, call
from cellsne.settings import Settings
from cellsne.store import manifest
from cellsne.store.lock import current_holder
from cellsne.store.storage import Storage

DEFAULT_THREADS = 4
# For inputs whose size shows only when they are read.
DEFAULT_MEMORY = "16GiB"
# Estimates are not bounds, and a queue kills a job that passes its request.
HEADROOM = 1.5
# Enough for the first compile, which takes more than a small run does.
LEAST_MEMORY = 1536 * MIB
# Kept back from the walltime, for the last checkpoint: a tenth of it, within these limits.
LEAST_MARGIN_SECONDS, MOST_MARGIN_SECONDS = 30, 600
# How long a stop waits for the optimiser's next step, where it can checkpoint.
GRACE_SECONDS = 10

log = logging.getLogger("cellsne")


def prepare(request: Request) -> Request:
    """Check all that can be checked before queueing, and fill in the sizes of the jobs."""
    settings = request.settings
    if settings.scheduler:
        raise InputError(
            "submit starts a scheduler of its own.", "Drop --scheduler, or use `cellsne run`."
        )
    size = preflight(request, thorough=True)
    threads = settings.threads or DEFAULT_THREADS
    driver_threads = settings.driver_threads or threads
    driver = worker = DEFAULT_MEMORY
    if size:
        check_fit(size, settings, workers=0)
        stages = needs_of_run(size, settings).values()
        driver = _request(max(need.total(driver_threads) for need in stages))
        worker = _request(max((need.total(threads) for need in stages if need.task), default=0))
    sized = replace(
        settings,
        threads=threads,
        driver_threads=driver_threads,
        memory=settings.memory or driver,
        worker_memory=settings.worker_memory or worker,
    )
    return replace(request, settings=sized)


def scripts(request: Request) -> dict[str, str]:
    """The driver's script, and the workers' with stand-ins for what only the driver knows."""
    from cellsne.execution.certificates import Keys

    folder = jobs_folder(request.storage)
    found = {
        "driver": driver_script(request.named_inputs, request.storage, request.settings, folder)
    }
    if request.settings.workers:
        keys = Keys(folder / "keys-XXXX").worker_arguments()
        found["worker"] = worker_script(request.settings, folder, "tls://DRIVER:PORT", keys)
    return found


def submit(request: Request) -> Jobs:
    storage, settings = request.storage, request.settings
    script = scripts(request)["driver"]
    command = QUEUES[settings.queue_system].submit_command[0]
    if not shutil.which(command):
        raise InputError(
            f"There is no {command} on this machine, so {settings.queue_system} cannot be reached.",
            "Submit from a login node, set --queue-system, or see the scripts with --dry-run.",
        )
    _refuse_if_busy(storage)
    manifest.claim(storage)
    folder = jobs_folder(storage)
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in {
        DRIVER_SCRIPT: script,
        SETTINGS_FILE: json.dumps(asdict(settings)),
    }.items():
        # The prologue may hold keys.
        (folder / name).touch(mode=0o600)
        (folder / name).write_bytes(os.fsencode(content))
    jobs = Jobs(settings.queue_system, str(folder))
    jobs.write(storage)
    try:
        jobs.queue_driver(storage)
    except ClusterError as error:
        raise InputError(
            f"The queue refused the job. {error}",
            "Check --partition, --account, --walltime, --threads and --memory.",
        ) from None
    return jobs


def _request(size: int) -> str:
    return f"{math.ceil(max(size * HEADROOM, LEAST_MEMORY) / MIB)}MiB"


def _refuse_if_busy(storage: Storage) -> None:
    earlier = Jobs.find(storage)
    waiting = earlier.unfinished(earlier.drivers) if earlier else []
    if user := (f"job {waiting[0]}" if waiting else current_holder(storage)):
        raise InputError(
            f"{storage} is in use by {user}.",
            "Wait for it to end, or cancel it, or choose another folder with --out.",
        )


class Stopped(KeyboardInterrupt):
    """The job is about to be ended."""


@dataclass
class Clock:
    """Turns the end of the walltime, or the queue's signal, into a stop at a good moment."""

    queue: Queue
    reason: str | None = None

    def check(self) -> None:
        if self.reason:
            signal.alarm(0)
            raise Stopped

    @contextmanager
    def running(self, walltime: int, started: float) -> Iterator[None]:
        margin = min(max(walltime // 10, LEAST_MARGIN_SECONDS), MOST_MARGIN_SECONDS)
        for name in ("SIGALRM", "SIGUSR1", "SIGUSR2", *self.queue.ending_signals):
            signal.signal(signal.Signals[name], self._on_signal)
        signal.alarm(max(int(walltime - margin - (time.time() - started)), 1))
        try:
            yield
        finally:
            signal.alarm(0)

    def _on_signal(self, number: int, frame: object) -> None:
        if self.reason is None:
            self.reason = "out of time"
            signal.alarm(GRACE_SECONDS)
        elif number == signal.SIGALRM:
            raise Stopped
        # Also after a warning: a job that was cancelled must never queue another.
        if signal.Signals(number).name in self.queue.ending_signals:
            self.reason = "ended by the queue"


def enter_job(storage: Storage, settings: Settings) -> Jobs:
    """Count this start of the driver. Those that the scheduler itself repeats count too."""
    jobs = Jobs.find(storage) or Jobs(settings.queue_system, str(Path.cwd()))
    if jobs.starts > settings.max_requeues:
        raise _gave_up(settings)
    own_id = re.match(r"\d+", os.environ.get(QUEUES[jobs.system].id_variable, ""))
    if own_id and own_id[0] not in jobs.drivers:
        jobs.drivers.append(own_id[0])
    jobs.starts += 1
    jobs.write(storage)
    return jobs


def requeue(jobs: Jobs, storage: Storage, settings: Settings, reason: str) -> bool:
    """Have the run carry on in another job. False if the job was cancelled."""
    if reason == "out of time":
        if jobs.starts > settings.max_requeues:
            raise _gave_up(settings)
        log.info(f"Out of time. The run carries on as job {jobs.queue_driver(storage)}.")
        return True
    if jobs.system != "slurm" or not _was_preempted(jobs.drivers[-1]):
        return False
    # This fails, harmlessly, where the partition requeues pre-empted jobs itself.
    with suppress(ClusterError):
        call(["scontrol", "requeue", jobs.drivers[-1]])
    log.info("Pre-empted. The job is back in the queue.")
    return True


def _was_preempted(job: str) -> bool:
    facts = call(["scontrol", "show", "job", job])
    return re.search(r"\bPreemptTime=\d|\bJobState=PREEMPTED", facts) is not None


def _gave_up(settings: Settings) -> ClusterError:
    return ClusterError(
        f"The run is unfinished after {settings.max_requeues + 1} job(s) of {settings.walltime}.\n"
        "Submit it again, with a longer --walltime or more --max-requeues: finished work is kept."
    )
