"""One machine: its sockets, its disk, its limits, and workers that die on it."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil
import pytest

import cellsne
from cellsne.api import fulfil
from cellsne.engine.observer import Observer
from cellsne.engine.request import Request
from cellsne.execution.budget import BASE, MemoryEstimate
from cellsne.execution.executor import Threads
from cellsne.execution.remote import in_batches
from cellsne.kernels._cache import cache_folder
from cellsne.simulate import write_atlas
from tests.execution.hosts import Host
from tests.support.runs import CELLSNE, FLAGS, SETTINGS, bits, command, need_programs, with_fault


class Once(Observer):
    """Calls `action` in the middle of a stage."""

    def __init__(self, stage, action):
        self.stage, self.action, self.now, self.calls = stage, action, None, 0

    def started(self, stage):
        self.now = stage

    def advanced(self, step, done, total):
        if self.now == self.stage and 0 < done < total and not self.calls:
            self.calls += 1
            self.action()


def workers():
    children = psutil.Process().children(recursive=True)
    return [
        p for p in children if "cellsne.execution.launcher" in p.cmdline() and p.net_connections()
    ]


def test_a_local_cluster_listens_on_loopback_alone_and_replaces_its_dead(
    reference, tmp_path, tmp_path_factory, monkeypatch
):
    temporary = tmp_path_factory.mktemp("temporary")
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))

    def look_and_kill():
        [worker] = workers()
        [key] = temporary.rglob("key.pem")
        assert (key.stat().st_mode | key.parent.stat().st_mode) & 0o077 == 0
        for process in (psutil.Process(), worker):
            hosts = {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
            assert hosts == {"127.0.0.1"}
        keys.append(key)
        started.extend([worker, worker.parent()])
        worker.kill()

    keys, started = [], []
    request = Request.of(reference.counts, tmp_path, SETTINGS | {"workers": 1, "threads": 1})
    fulfil(request, Once("pca", look_and_kill))
    assert bits(tmp_path) == reference.bits
    assert not workers()
    assert not any(process.is_running() for process in started)
    assert not keys[0].exists()


def test_workers_are_started_one_by_one_once_their_launcher_has_died(reference, tmp_path):
    def kill_both():
        [worker] = workers()
        for process in (worker.parent(), worker):
            process.kill()

    request = Request.of(
        reference.counts, tmp_path, SETTINGS | {"workers": 1, "until": "neighbors"}
    )
    fulfil(request, observer := Once("pca", kill_both))
    assert observer.calls == 1
    found, expected = (
        cellsne.open(run)["neighbors"].nearest()[0] for run in (tmp_path, reference.run)
    )
    assert (found == expected).all()


@pytest.mark.parametrize(("blocks", "threads"), [(1, 2), (49, 2), (49, 64), (5000, 16)])
def test_batches_hold_every_block_once_and_end_with_one_for_each_thread(blocks, threads):
    batches = list(in_batches(range(blocks), threads))
    assert [index for batch in batches for index in batch] == list(range(blocks))
    assert {len(batch) for batch in batches[-threads:]} == {1}
    assert len(batches) <= blocks / 8 + 8 * threads


def test_a_second_driver_is_refused_and_disturbs_nothing(reference, tmp_path):
    def second_driver():
        refused = command("run", reference.counts, "--out", tmp_path, "--perplexity", 5)
        assert refused.returncode == 2
        assert f"in use by another run (process {os.getpid()}" in refused.stderr
        assert "running" in command("status", tmp_path).stdout

    observer = Once("pca", second_driver)
    fulfil(Request.of(reference.counts, tmp_path, SETTINGS), observer)
    assert observer.calls == 1
    assert bits(tmp_path) == reference.bits


def test_a_full_disk_is_named_and_costs_no_bit(reference, tmp_path):
    arguments = ["run", reference.counts, "--out", tmp_path / "run", *FLAGS]
    disk = shlex.quote(str(tmp_path))
    with Host() as host:
        host.run(f"mount -t tmpfs -o size=64m none {disk}")
        for stage, done in [("pca", 1), ("embed", 120)]:
            fill = f"cat /dev/zero > {disk}/filler 2> /dev/null || true"
            full = command(*arguments, before=host.enter, launcher=with_fault(stage, done, fill))
            assert full.returncode == 1
            assert f"The disk that holds {tmp_path}/run is full" in full.stderr
            assert "Traceback" not in full.stderr
            host.run(f"rm {disk}/filler")
        assert command(*arguments, before=host.enter).returncode == 0
        assert bits(f"/proc/{host.pid}/root{tmp_path}/run") == reference.bits


NO_LOCKS = """
#include <errno.h>
int flock(int file, int operation) { errno = ENOLCK; return -1; }
int lockf(int file, int operation, long length) { errno = ENOLCK; return -1; }
"""


def test_no_file_locks_and_a_read_only_install_and_home_on_one_core(reference, tmp_path):
    need_programs("cc", "taskset")
    library = tmp_path / "no_locks.so"
    compiler = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library]
    subprocess.run(compiler, input=NO_LOCKS, text=True, check=True)
    (tmp_path / "home").mkdir()
    # With no home to write to, kernels are kept in the temporary folder. This spares compiling.
    shutil.copytree(cache_folder(), tmp_path / f"cellsne-{os.getuid()}")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "NUMBA_"))}
    environment |= {"HOME": f"{tmp_path}/home", "TMPDIR": str(tmp_path), "LD_PRELOAD": str(library)}
    core = min(os.sched_getaffinity(0))
    with Host() as host:
        for folder in (
            Path(cellsne.__file__).parent,
            sys.prefix,
            tmp_path / "home",
            reference.counts.parent,
        ):
            host.run("mount --bind -o ro {0} {0}".format(shlex.quote(str(folder))))
        arguments = ["run", reference.counts, "--out", tmp_path / "run", *FLAGS]
        done = command(*arguments, before=[*host.enter, "taskset", "-c", core], env=environment)
    assert done.returncode == 0, done.stderr
    assert "on 1 thread." in done.stderr
    assert bits(tmp_path / "run") == reference.bits


def test_the_limits_of_a_control_group_set_the_threads_and_the_budget():
    ask = (
        "from cellsne.execution import choice; from cellsne.settings import Settings\n"
        "with choice.connect(Settings(), None) as threads: print(threads.threads, threads.budget)"
    )
    with Host() as host:
        host.hide("/sys/fs/cgroup")
        host.run(
            "cd /sys/fs/cgroup; mkdir cpu; echo 900000000 > memory.max; "
            "echo 100000 | tee cpu/cpu.cfs_quota_us > cpu/cpu.cfs_period_us"
        )
        assert host.run(shlex.join([sys.executable, "-c", ask])).split() == ["1", "900000000"]


def test_a_finished_run_opens_without_its_input_or_write_access(reference):
    script = f"import cellsne; print(cellsne.open({str(reference.run)!r}).to_anndata().n_obs)"
    with Host() as host:
        host.hide(reference.counts.parent)
        host.run("mount --bind -o ro {0} {0}".format(shlex.quote(str(reference.run))))
        cells = host.run(shlex.join([sys.executable, "-c", script]))
        host.run(shlex.join([*CELLSNE, "verify", str(reference.run)]))
    assert int(cells) == cellsne.open(reference.run)["filter"].cells


@pytest.mark.parametrize(("room", "expected"), [(50, 1), (250, 2), (10_000, 4)])
def test_the_budget_sets_how_many_tasks_run_at_once(room, expected):
    def job(index):
        # It passes only if that many tasks are running together.
        together.wait(timeout=60)
        time.sleep(0.01)
        return threading.get_ident()

    together, threads = threading.Barrier(expected), set()
    executor = Threads(4, BASE + 1000 + room)
    executor.begin("pca", MemoryEstimate(shared=1000, task=100), stored=False)
    executor.each(job, range(8), threads.add)
    assert len(threads) == expected
    assert executor.run_exclusive(lambda threads, advance: threads, print) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="other allocators keep other amounts")
def test_the_budget_holds_on_many_threads(tmp_path):
    script = (
        "import sys, cellsne.cli.main as cli; assert not cli.main(sys.argv[1:]);"
        "print(open('/proc/self/status').read())"
    )
    counts = write_atlas(tmp_path / "atlas.h5ad", 40_000)
    flags, launcher = ["--threads", 32, "--memory", "750MiB"], [sys.executable, "-c", script]
    # What compiling takes depends on the CPU and on which tests ran before.
    for out in ("compiling", "measured"):
        done = command("run", counts, *flags, "--out", tmp_path / out, launcher=launcher)
        assert done.returncode == 0, done.stderr
        shutil.rmtree(tmp_path / out)
    assert int(done.stdout.split("VmHWM:")[1].split()[0]) <= 750 * 1024


def test_a_run_that_cannot_fit_is_refused_at_once_with_a_size_that_does(reference, tmp_path, cli):
    arguments = ["run", reference.counts, "--out", tmp_path / "run", "--threads", 2, *FLAGS]
    refused = cli(*arguments, "--memory", "100MB")
    assert refused.status == 2
    assert not (tmp_path / "run").exists()
    enough = refused.err.split("Give --memory ")[1].split()[0]
    assert command(*arguments, "--memory", enough).returncode == 0
    peak = max(cost.memory for cost in cellsne.open(tmp_path / "run").costs.values())
    assert peak <= int(enough.removesuffix("MiB")) * 2**20
    assert bits(tmp_path / "run") == reference.bits
