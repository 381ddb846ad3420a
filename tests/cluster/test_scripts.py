"""Job scripts of every queue, and the parts of a job that need no queue."""

import json
import os
import subprocess
import sys

import pytest

from cellsne.cluster.queues import QUEUES

pytestmark = pytest.mark.second_set

DIRECTIVES = {
    "slurm": ["#SBATCH -p long", "#SBATCH -A lab", "#SBATCH -t 25:30:00", "--cpus-per-task=3"],
    "pbs": ["#PBS -q long", "#PBS -A lab", "#PBS -l walltime=25:30:00", "select=1:ncpus=3:mem="],
    "sge": ["#$ -q long", "#$ -P lab", "#$ -l h_rt=25:30:00", "#$ -pe smp 3", "mem_free="],
    "lsf": ["#BSUB -q long", '#BSUB -P "lab"', "#BSUB -W 25:30\n", "#BSUB -n 3", "span[hosts=1]"],
}
ODD = "a b'c\"d $HOME `id` $(id);\\ é\nnext"


@pytest.mark.parametrize("system", QUEUES)
def test_scripts_ask_for_the_resources_and_keep_paths_as_text(
    system, reference, tmp_path, cli, monkeypatch
):
    odd = tmp_path / ODD
    odd.mkdir()
    (odd / "counts.h5ad").symlink_to(reference.counts)
    # In place of Python, a program that prints its folder and its arguments.
    (odd / "python").write_text(
        f"#!{sys.executable}\nimport json, os, sys\nprint(json.dumps([os.getcwd(), *sys.argv[1:]]))"
    )
    (odd / "python").chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(odd / "python"))
    (tmp_path / "queue.toml").write_text(
        f"queue_system = '{system}'\npartition = 'long'\naccount = 'lab'\nwalltime = '1-01:30:00'\n"
        "threads = 3\nworkers = 2\ndirectives = ['--extra=a,b']\nprologue = ['echo prologue']\n"
    )
    out = odd / "run"
    done = cli(
        "submit",
        odd / "counts.h5ad",
        "--out",
        out,
        "--config",
        tmp_path / "queue.toml",
        "--dry-run",
    )
    assert done.status == 0, done.err
    assert not out.exists()

    (out / "jobs").mkdir(parents=True)
    calls = []
    for script in done.out.split("#!")[1:]:
        for directive in [*DIRECTIVES[system], " --extra=a,b\n"]:
            assert directive in script
        ran = subprocess.run(
            ["bash"], input=f"#!{script}", capture_output=True, text=True, check=True
        )
        assert ran.stdout.startswith("prologue\n")
        calls.append(json.loads(ran.stdout.splitlines()[1]))
    driver, worker = calls
    assert driver[0] == worker[0] == str(out / "jobs")
    assert driver[-2:] == [str(out), str(odd / "counts.h5ad")]
    assert worker[worker.index("--tls-key") + 1] == str(out / "jobs/keys-XXXX/key.pem")


def test_a_name_that_would_break_out_of_a_directive_is_refused(reference, tmp_path, cli):
    for option in ("--account", "--directives"):
        done = cli("submit", reference.counts, "--out", tmp_path, "--dry-run", option, "a\nid")
        assert done.status == 2


@pytest.mark.parametrize(
    ("system", "listing"),
    [
        (
            "pbs",
            "server:\nJob ID Username Queue Jobname SessID NDS TSK Memory Time S Time\n"
            "------ -------- ----- ------- ------ --- --- ------ ---- - ----\n"
            "11.server me long cellsne-d* 77 1 4 8gb 04:00 R 00:01\n"
            "12.server me long cellsne-w* -- 1 4 8gb 04:00 Q --\n"
            "13.server me long cellsne-w* 78 1 4 8gb 04:00 E 00:01\n",
        ),
        (
            "sge",
            "job-ID prior name user state submit/start at queue slots\n" + "-" * 40 + "\n"
            " 11 0.5 cellsne-dr me r 01/02/2026 10:00:00 long@n1 4\n"
            " 12 0.0 cellsne-wo me qw 01/02/2026 10:00:00 4\n"
            " 13 0.5 cellsne-wo me dr 01/02/2026 10:00:00 long@n2 4\n",
        ),
        (
            "lsf",
            "JOBID USER STAT QUEUE FROM_HOST EXEC_HOST JOB_NAME SUBMIT_TIME\n"
            "11 me RUN long head 4*n1 cellsne-driver Jan 2 10:00\n"
            "12 me PEND long head - cellsne-worker Jan 2 10:00\n"
            "13 me EXIT long head 4*n2 cellsne-worker Jan 2 10:00\n",
        ),
    ],
    ids=["pbs", "sge", "lsf"],
)
def test_listings_of_the_other_queues_are_understood(system, listing, tmp_path, monkeypatch):
    program = tmp_path / QUEUES[system].list_command[0]
    program.write_text(f"#!/bin/sh\ncat <<'END'\n{listing}END\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    assert QUEUES[system].states("me") == {"11": "running", "12": "queued", "13": "ended"}


NEAR_THE_END = """
import time
from cellsne.engine.submission import Clock, Stopped
clock = Clock()
try:
    with clock.running(walltime=3600, started=time.time() - 3600 + 360):
        for _ in range(600):
            clock.check()
            time.sleep(0.1)
except Stopped:
    print(clock.reason)
"""


def test_the_clock_stops_a_run_before_its_walltime():
    done = subprocess.run([sys.executable, "-c", NEAR_THE_END], capture_output=True, text=True)
    assert done.stdout == "out of time\n", done.stderr
