"""The commands of docker-compose.yml, run as processes on several hosts."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

import cellsne
from tests.execution.hosts import Host, listening
from tests.support.runs import (
    CELLSNE,
    FLAGS,
    PROJECT,
    bits,
    command,
    finished_blocks,
    need_programs,
    wait_for,
    with_fault,
)

SERVICES = yaml.safe_load((PROJECT / "docker-compose.yml").read_text())["services"]
HEAD = "10.213.0.1"
PROGRAMS = {"python": [sys.executable], "dask": [sys.executable, "-m", "dask"], "cellsne": []}
# A worker that is cut off is given up after minutes by default.
IMPATIENT = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
}


class Cluster(ExitStack):
    """The scheduler and the driver share a host. Each worker has its own, without the input."""

    def __init__(self, folder, counts):
        super().__init__()
        self.folder, self.counts, self.run = folder, counts, folder / "runs/run"
        self.run.parent.mkdir()
        (folder / "hosts").write_text(f"127.0.0.1 localhost\n{HEAD} scheduler\n")
        self.hosts = 1
        self.head = self._host()
        self.head.become_switch(HEAD)
        subprocess.run(self.words("keys"), check=True)

    def _host(self):
        host = self.enter_context(Host())
        host.run(f"mount --bind {self.folder}/hosts /etc/hosts")
        return host

    def words(self, service):
        values = {"INPUT": self.counts.name, "SETTINGS": shlex.join(FLAGS), "THREADS": "1"}
        text = re.sub(
            r"\$\{(\w+):-(.*?)}", lambda m: values.get(m[1], m[2]), SERVICES[service]["command"]
        )
        mounts = {
            "/data": self.counts.parent,
            "/runs": self.run.parent,
            "/keys": self.folder / "keys",
        }
        program, *words = shlex.split(text)
        return PROGRAMS[program] + [re.sub(r"^/\w+", lambda m: str(mounts[m[0]]), w) for w in words]

    def _start(self, host, service, ready, **environment):
        log = self.folder / f"{service}-{host.pid}.log"
        with log.open("w") as file:
            process = host.start(
                *self.words(service), stderr=file, env=os.environ | IMPATIENT | environment
            )
        wait_for(lambda: ready in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        return process

    def start_scheduler(self):
        return self._start(self.head, "scheduler", "Scheduler at")

    def start_worker(self, **environment):
        self.hosts += 1
        host = self._host()
        host.plug_into(self.head, f"10.213.0.{self.hosts}")
        host.hide(self.counts.parent)
        return host, self._start(host, "worker", "Registered to", **environment)

    def drive(self, *more, launcher=CELLSNE):
        return command(*self.words("driver"), *more, before=self.head.enter, launcher=launcher)


@pytest.fixture
def cluster(reference, tmp_path):
    with Cluster(tmp_path, reference.csc) as cluster:
        yield cluster


def test_the_compose_file_is_valid_and_publishes_only_the_dashboard_on_loopback():
    need_programs("docker-compose")
    resolved = subprocess.run(
        ["docker-compose", "config"], cwd=PROJECT, capture_output=True, text=True
    )
    assert resolved.returncode == 0, resolved.stderr
    published = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert published == ["127.0.0.1:8787:8787"]
    assert re.search(r"(?m)^USER (?!root)", (PROJECT / "Dockerfile").read_text())


def test_workers_that_are_killed_or_cut_off_cost_no_bit(cluster, reference):
    cluster.start_scheduler()
    (_, killed), (cut, _), (last, _) = (cluster.start_worker() for _ in range(3))
    fault = f"kill -KILL {killed.pid}; {cut.shell('ip link set eth0 down')}"
    done = cluster.drive(launcher=with_fault("neighbors", 1, fault))
    assert done.returncode == 0, done.stderr
    assert killed.poll() is not None
    assert bits(cluster.run) == reference.bits

    open_ports = {
        address for address in listening(last.run("ss -Hltn")) if address[0] != "127.0.0.1"
    }
    assert [host for host, _ in open_ports] == ["10.213.0.4"]
    for host, port in [*open_ports, (HEAD, "8786")]:
        assert cluster.head.ask_without_key(f"{host}:{port}") == ["refused", "refused"]


def test_a_killed_scheduler_is_reported_and_the_same_command_resumes(cluster, reference):
    scheduler = cluster.start_scheduler()
    cluster.start_worker()
    failed = cluster.drive(launcher=with_fault("pca", 1, f"kill -KILL {scheduler.pid}"))
    assert failed.returncode == 1
    assert "connection to the scheduler was lost" in failed.stderr
    assert "Traceback" not in failed.stderr, failed.stderr
    kept = finished_blocks(cluster.run)

    cluster.start_scheduler()
    cluster.start_worker()
    # The driver is killed too, and leaves the optimiser running on the worker.
    assert cluster.drive(launcher=with_fault("embed", 0, "kill -KILL $PPID")).returncode == -9
    resumed = cluster.drive()
    assert resumed.returncode == 0, resumed.stderr
    assert kept.items() <= finished_blocks(cluster.run).items()
    assert bits(cluster.run) == reference.bits


def test_a_cluster_that_cannot_do_the_work_is_reported_at_the_start(cluster, reference, tmp_path):
    cluster.start_scheduler()
    assert "had no worker" in cluster.drive("--worker-timeout", 0.5).stderr

    host, _ = cluster.start_worker()
    cluster.counts = reference.counts
    assert "cannot see the input" in cluster.drive().stderr
    shutil.rmtree(cluster.run)

    host.hide(cluster.run.parent)
    blind = cluster.drive()
    assert (blind.returncode, "cannot see the run folder" in blind.stderr) == (2, True)

    older = (
        shutil.copytree(Path(cellsne.__file__).parent, tmp_path / "older/cellsne") / "_version.py"
    )
    older.write_text(older.read_text().replace(cellsne.__version__, "0.0.1"))
    cluster.start_worker(PYTHONPATH=str(tmp_path / "older"))
    mixed = cluster.drive()
    assert (mixed.returncode, "has cellsne 0.0.1" in mixed.stderr) == (2, True)
    assert not list(cluster.run.glob("stages/*-*/*/0"))
