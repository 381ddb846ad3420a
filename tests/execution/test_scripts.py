"""Job scripts of every queue, and the parts of a job that need no queue."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest

from cellsne.engine.submission import Clock, Stopped
from cellsne.execution.queues import QUEUES
from tests.support.runs import wait_for

DIRECTIVES = {
    "slurm": ["#SBATCH -p long", "#SBATCH -A lab", "#SBATCH -t 25:30:00", "--cpus-per-task=3"],
    "pbs": ["#PBS -q long", "#PBS -A lab", "#PBS -l walltime=25:30:00", "select=1:ncpus=3:mem="],
    "sge": ["#$ -q long", "#$ -P lab", "#$ -l h_rt=25:30:00", "#$ -pe smp 3", "mem_free=6144M"],
    "lsf": [
        "#BSUB -q long",
        '#BSUB -P "lab"',
        "#BSUB -W 25:30\n",
        "#BSUB -n 3",
        '#BSUB -R "span[hosts=1]"',
        '#BSUB -R "rusage[mem=6144MB]"',
    ],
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
        "memory = '6GiB'\nworker_memory = '6GiB'\n"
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


def test_the_driver_finds_qsub_in_a_job_with_a_bare_path(reference, tmp_path, cli, monkeypatch):
    site = tmp_path / "grid engine"
    site.mkdir()
    for name, text in {"qsub": "echo found", "python": "qsub"}.items():
        (site / name).write_text(f"#!/bin/sh\n{text}\n")
        (site / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{site}:{os.environ['PATH']}")
    monkeypatch.setattr(sys, "executable", str(site / "python"))
    flags = ["--out", tmp_path / "run", "--queue-system", "sge", "--dry-run"]
    script = cli("submit", reference.counts, *flags).out
    (tmp_path / "run/jobs").mkdir(parents=True)
    bare = {"PATH": "/usr/bin:/bin"}
    assert subprocess.check_output(["bash"], input=script, env=bare, text=True) == "found\n"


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


def test_a_site_s_own_way_to_ask_for_memory_replaces_ours(reference, tmp_path, cli):
    for system, own in {"sge": "-l mem_free=1G", "lsf": "-R rusage[mem=1GB]"}.items():
        flags = ["--dry-run", "--queue-system", system, f"--directives={own}"]
        script = cli("submit", reference.counts, "--out", tmp_path, *flags).out
        word = own[3:].partition("=")[0]
        assert [line.partition(" ")[2] for line in script.splitlines() if word in line] == [own]


@pytest.fixture
def own_signals():
    names = ("SIGALRM", "SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")
    before = {signal.Signals[name]: signal.getsignal(signal.Signals[name]) for name in names}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.mark.parametrize(
    ("system", "signals", "reason"),
    [
        ("sge", ["SIGUSR2"], "ended by the queue"),  # qdel, with -notify
        ("sge", ["SIGUSR1"], "out of time"),  # a soft limit, or a suspension
        ("lsf", ["SIGINT"], "ended by the queue"),  # bkill
        ("lsf", ["SIGUSR2"], "out of time"),  # the run limit
        ("pbs", ["SIGTERM"], "ended by the queue"),
        ("slurm", ["SIGUSR1", "SIGTERM"], "ended by the queue"),
    ],
)
def test_each_queue_s_signals_mean_what_its_manual_says(own_signals, system, signals, reason):
    clock = Clock(QUEUES[system])
    with clock.running(walltime=3600, started=time.time()):
        for name in signals:
            signal.raise_signal(signal.Signals[name])
        with pytest.raises(Stopped):
            clock.check()
    assert clock.reason == reason


def test_the_clock_stops_a_run_before_its_walltime(own_signals):
    clock = Clock(QUEUES["slurm"])
    with clock.running(walltime=3600, started=time.time() - 3600 + 360):
        assert wait_for(lambda: clock.reason, seconds=60) == "out of time"
