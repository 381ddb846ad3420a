"""Where and how a run is computed. None of these settings changes a bit of the result."""

import re
from dataclasses import dataclass
from typing import Literal

from cellsne.errors import InputError
from cellsne.settings.declare import flag, setting


@dataclass(frozen=True, kw_only=True)
class ExecutionSettings:
    until: str | None = setting(
        None, "compute only this stage, such as pca or embed, and those that it reads"
    )
    threads: int | None = setting(
        None,
        "threads of the run, or of each worker (default: all the cores that it may use)",
        at_least=1,
        at_most=4096,
    )
    workers: int | None = setting(
        None,
        "worker processes to start on this machine, or worker jobs with submit "
        "(default: none; threads do the work)",
        at_least=1,
        at_most=4096,
    )
    dashboard: bool = setting(
        False, "with --workers, serve Dask's dashboard on this machine's loopback during the run"
    )
    memory: str | None = setting(
        None,
        "memory that the run may use on one machine, such as 16GB or 500MiB; fewer tasks run at "
        "once to stay within it (default: all that it may use)",
    )
    scheduler: str | None = setting(
        None, "address of a running Dask scheduler, such as tls://head:8786"
    )
    tls_ca: str | None = setting(
        None, "certificate that the scheduler's own is checked against", path=True
    )
    tls_cert: str | None = setting(None, "certificate to show to the scheduler", path=True)
    tls_key: str | None = setting(
        None, "private key of that certificate, if it is in a file apart", path=True
    )
    worker_timeout: float = setting(600.0, "seconds to wait while there is no worker", above=0)

    def check_execution(self) -> None:
        if self.memory is not None:
            parse_size(self.memory, "memory")
        if self.scheduler and self.workers:
            raise InputError(
                "--workers starts a cluster, and --scheduler joins one.", "Give one of the two."
            )
        if self.dashboard and not self.workers:
            raise InputError(
                "--dashboard shows the workers that cellsne starts, and there are none.",
                "Add --workers. A cluster of your own has its own dashboard.",
            )
        tls_files = (self.tls_ca, self.tls_cert, self.tls_key)
        wants_tls = any(tls_files) or (self.scheduler or "").startswith("tls://")
        if wants_tls and not (self.scheduler and self.tls_ca and self.tls_cert):
            raise InputError(
                "The settings for TLS are incomplete.",
                "Give --scheduler, --tls-ca and --tls-cert, and --tls-key if the key is apart.",
            )


@dataclass(frozen=True, kw_only=True)
class QueueSettings:
    """Read by `cellsne submit` alone."""

    queue_system: Literal["slurm", "pbs", "sge", "lsf"] = setting("slurm", "the job scheduler")
    partition: str | None = setting(None, "partition or queue of the jobs")
    account: str | None = setting(None, "account or project that the jobs bill")
    walltime: str = setting("04:00:00", "time limit of each job, as HH:MM:SS")
    driver_threads: int | None = setting(
        None,
        "cores of the driver's job, which runs the optimiser (default: as --threads)",
        at_least=1,
    )
    worker_memory: str | None = setting(
        None, "memory of each worker's job (default: what its threads need)"
    )
    interface: str | None = setting(None, "network interface between the nodes, such as ib0")
    parallel_environment: str = setting(
        "smp", "SGE's parallel environment for several cores on one node"
    )
    directives: tuple[str, ...] = setting((), "further options for every job, such as --qos=long")
    prologue: tuple[str, ...] = setting(
        (), "shell lines that every job runs first, such as module load python"
    )
    max_requeues: int = setting(
        5,
        "times that the driver queues itself again after its walltime or a pre-emption",
        at_least=0,
    )

    @property
    def walltime_seconds(self) -> int:
        match = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", self.walltime.strip())
        days, hours, minutes, seconds = map(int, match.groups("0")) if match else (0, 0, 0, 0)
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds

    def check_queue(self) -> None:
        if self.walltime_seconds < 60:
            raise InputError(
                f"--walltime is {self.walltime!r}.",
                "Give a minute or more as HH:MM:SS or D-HH:MM:SS, such as 04:00:00.",
            )
        if self.worker_memory is not None:
            parse_size(self.worker_memory, "worker_memory")
        # These are written into the directives of job scripts, where nothing can be quoted.
        for name in ("partition", "account", "interface", "parallel_environment"):
            value = getattr(self, name)
            if value is not None and not re.fullmatch(r"[\w.,:@+*/-]+", value):
                raise InputError(
                    f"{flag(name)} is {value!r}, which no queue accepts as a name.",
                    "Use letters, digits and . , : @ + - _ only.",
                )
        if any("\n" in directive or "\r" in directive for directive in self.directives):
            raise InputError("A directive holds a line break.", "Give each as an item of its own.")


def parse_size(text: str, name: str) -> int:
    """Bytes. GB is decimal and GiB binary; a bare G is binary, as it is for job schedulers."""
    match = re.fullmatch(r"(\d+(?:\.\d*)?|\.\d+)\s*([kmgt])(ib|i|b)?", text.strip().lower())
    if not match or not float(match[1]):
        raise InputError(
            f"{flag(name)} is {text!r}, which is not a size.",
            "Give a number and a unit, such as 16GB or 500MiB.",
        )
    base = 1000 if match[3] == "b" else 1024
    return int(float(match[1]) * base ** ("kmgt".index(match[2]) + 1))


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 1000 or unit == "TiB":
            break
        size /= 1024
    return f"{size:.1f} {unit}" if size < 10 and unit != "B" else f"{size:.0f} {unit}"
