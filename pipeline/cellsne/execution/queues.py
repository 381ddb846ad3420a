"""Job schedulers: their scripts, which dask-jobqueue renders, and their commands."""

import math
import re
import shlex
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cellsne.errors import InputError
from cellsne.execution import ClusterError
from cellsne.execution.heap import ONE_HEAP
from cellsne.settings import Settings

QUEUED, RUNNING, ENDED = "queued", "running", "ended"
COMMAND_SECONDS = 120


@dataclass(frozen=True)
class Queue:
    """One job scheduler."""

    job_class: str
    submit_command: tuple[str, ...]
    id_variable: str
    cancel_command: str
    # Followed by a user's name, it lists that user's jobs, with the job's id first.
    list_command: tuple[str, ...]
    state_column: int
    # Patterns for its names of states. Any other counts as queued.
    running: str
    ended: str
    # The signals that come before it kills a job for good. SIGUSR1 and SIGUSR2, if they are not
    # among them, warn that the job is to be stopped or is out of time.
    ending_signals: tuple[str, ...] = ("SIGINT", "SIGTERM")

    def submit(self, script: str, folder: Path) -> str:
        """Queue a script from `folder`, where its log then goes. Returns the job's id."""
        answer = call(self.submit_command, script, folder)
        if match := re.search(r"^(?:Job <)?(\d+)", answer, re.MULTILINE):
            return match[1]
        raise ClusterError(f"{self.submit_command[0]} gave no job id. It said: {answer}")

    def cancel(self, jobs: Sequence[str]) -> None:
        call([self.cancel_command, *jobs])

    def states(self, user: str) -> Mapping[str, str]:
        """The state of each of a user's jobs that the scheduler still remembers."""
        found = {}
        for row in map(str.split, call([*self.list_command, user]).splitlines()):
            if len(row) > abs(self.state_column) and (number := re.match(r"\d+", row[0])):
                state = row[self.state_column]
                running, ended = (re.fullmatch(kind, state) for kind in (self.running, self.ended))
                found[number[0]] = ENDED if ended else RUNNING if running else QUEUED
        return found


QUEUES = {
    "slurm": Queue(
        job_class="slurm.SLURMJob",
        submit_command=("sbatch", "--parsable"),
        id_variable="SLURM_JOB_ID",
        cancel_command="scancel",
        list_command=("squeue", "--noheader", "--all", "--format=%i %T", "--user"),
        state_column=1,
        running="RUNNING",
        ended="COMPLETING",
    ),
    "pbs": Queue(
        job_class="pbs.PBSJob",
        submit_command=("qsub",),
        id_variable="PBS_JOBID",
        cancel_command="qdel",
        list_command=("qstat", "-u"),
        state_column=-2,
        running="R",
        ended="[CEFX]",
    ),
    "sge": Queue(
        job_class="sge.SGEJob",
        submit_command=("qsub", "-terse"),
        id_variable="JOB_ID",
        cancel_command="qdel",
        list_command=("qstat", "-u"),
        state_column=4,
        running="R?[rt]",
        ended="[dE].*",
        ending_signals=("SIGINT", "SIGTERM", "SIGUSR2"),
    ),
    "lsf": Queue(
        job_class="lsf.LSFJob",
        submit_command=("bsub",),
        id_variable="LSB_JOBID",
        cancel_command="bkill",
        list_command=("bjobs", "-w", "-u"),
        state_column=2,
        running="RUN",
        ended="DONE|EXIT|ZOMBI",
    ),
}


def call(command: Sequence[str], text: str = "", folder: Path | None = None) -> str:
    try:
        done = subprocess.run(
            command,
            input=text,
            cwd=folder,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            timeout=COMMAND_SECONDS,
        )
    except FileNotFoundError:
        raise ClusterError(f"There is no command {command[0]} on this machine.") from None
    except subprocess.TimeoutExpired:
        raise ClusterError(f"{command[0]} did not answer in {COMMAND_SECONDS} s.") from None
    # LSF fails when it has no job to list.
    if done.returncode and "job found" not in done.stderr:
        raise ClusterError(f"{command[0]} failed: {done.stderr.strip() or done.stdout.strip()}")
    return done.stdout


def python_command(*arguments: str) -> str:
    return shlex.join(["exec", sys.executable, "-P", *arguments])


def render_job(
    settings: Settings, role: str, folder: Path, threads: int, memory: int, **worker: Any
) -> Any:
    """A dask-jobqueue job. Directives cannot be quoted, so no path or free text is put in one."""
    if not (find_spec("dask_jobqueue") and find_spec("cryptography")):
        raise InputError(
            "Job queues need dask-jobqueue and cryptography.",
            "Install cellsne with its cluster extra: pip install '.[cluster]' in its folder.",
        )
    module, name = QUEUES[settings.queue_system].job_class.split(".")
    options, directives = _dialect(settings, role, threads, memory)
    one_heap = f"export {'='.join(ONE_HEAP)}"
    prologue = [one_heap, *settings.prologue, f"cd {shlex.quote(str(folder))} || exit 1"]
    return getattr(import_module(f"dask_jobqueue.{module}"), name)(
        name=role,
        job_name=role,
        cores=threads,
        processes=1,
        memory=memory,
        queue=settings.partition,
        job_extra_directives=[*directives, *settings.directives],
        job_script_prologue=prologue,
        # A login shell, in which `module` exists.
        shebang="#!/bin/bash -l" if settings.prologue else "#!/bin/bash",
        **options,
        **worker,
    )


def log_name(system: str, role: str, job: str) -> str:
    """PBS and SGE choose the name themselves."""
    return f"{role}.o{job}" if system in ("pbs", "sge") else f"{role}.{job}.log"


def _dialect(
    settings: Settings, role: str, threads: int, memory: int
) -> tuple[dict[str, Any], list[str]]:
    """A queue system's own options. Only the driver may be rerun, as it replaces its workers."""
    again = role.endswith("driver")
    minutes, seconds = divmod(settings.walltime_seconds, 60)
    clock = f"{minutes // 60:02}:{minutes % 60:02}"
    options: dict[str, Any] = {"walltime": f"{clock}:{seconds:02}"}
    mebibytes = math.ceil(memory / 2**20)

    def unless_given(word: str, directive: str) -> list[str]:
        return [] if any(word in given for given in settings.directives) else [directive]

    match settings.queue_system:
        case "slurm":
            rerun = "--requeue" if again else "--no-requeue"
            directives = [f"--output={role}.%j.log", "--open-mode=append", rerun]
            return options | {"account": settings.account}, directives
        case "pbs":
            directives = ["-j oe", "-S /bin/bash", f"-r {'y' if again else 'n'}"]
            return options | {"account": settings.account}, directives
        case "sge":
            cores = f"-pe {settings.parallel_environment} {threads}"
            directives = [cores, "-S /bin/bash", f"-r {'y' if again else 'n'}"]
            # Without it, qdel kills with no warning.
            directives += ["-notify"] if again else []
            # A node's free memory is one figure, however many slots the job has.
            directives += unless_given("mem_free=", f"-l mem_free={mebibytes}M")
            return options | {"project": settings.account}, directives
        case "lsf":
            directives = [f"-o {role}.%J.log", "-r" if again else "-rn"]
            # -M is only a limit. This keeps other jobs from the memory.
            directives += unless_given("rusage[", f'-R "rusage[mem={mebibytes}MB]"')
            return {"walltime": clock, "project": settings.account}, directives
