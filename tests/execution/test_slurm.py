"""A real SLURM, in a network namespace that has loopback alone."""

import json
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.execution.hosts import Host, listening
from tests.support.runs import FLAGS, bits, command, need_programs, wait_for

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
SlurmdParameters=config_overrides
MailProg=/bin/true
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=normal Nodes=ALL Default=YES PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2
"""


@pytest.fixture(scope="module")
def slurm():
    need_programs("slurmctld", "slurmd", "sbatch", "munged")
    # The path of a socket must be short.
    with (
        tempfile.TemporaryDirectory() as folder,
        Host() as host,
        pytest.MonkeyPatch.context() as patch,
    ):
        Path(folder, "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        host.run(f"hostname localhost; mungekey --create --keyfile {folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        with Path(folder, "daemons.log").open("w") as log:
            host.start("munged", "-Ff", f"--socket={folder}/munge.socket", *files, stderr=log)
            wait_for(Path(folder, "munge.socket").exists)
            for daemon in ("slurmctld", "slurmd"):
                host.start(daemon, "-D", stdout=log, stderr=log)
        wait_for(lambda: "idle" in host.run("sinfo --noheader || true"), pause=0.5)
        yield host
        host.run("scancel --me")
        wait_for(lambda: not host.run("squeue --noheader"), pause=0.5)


def submit(slurm, *arguments):
    return command("submit", *arguments, *FLAGS, "--threads", 1, before=slurm.enter)


def jobs(folder):
    return json.loads((folder / "jobs/jobs.json").read_text())


def logs(folder):
    return "".join(log.read_text() for log in sorted(folder.glob("jobs/*.log")))


def state(slurm, job):
    return slurm.run(f"squeue --noheader --states=all --format=%T --jobs={job}").strip()


def wait_until(folder, pattern):
    wait_for(lambda: any(folder.glob(pattern)) or "\nerror: " in "\n" + logs(folder), 300, 0.02)
    assert any(folder.glob(pattern)), logs(folder)


def wait_for_the_end(slurm):
    wait_for(lambda: not slurm.run("squeue --noheader"), 300, 0.3)


def test_a_submitted_run_outlives_a_cancelled_worker_with_the_local_bits(
    slurm, reference, tmp_path
):
    odd = tmp_path / 'my lab\'s "$HOME" `id` data'
    odd.mkdir()
    counts, out = shutil.copy(reference.counts, odd / "counts; one.h5ad"), odd / "run $(id)"
    arguments = [counts, "--out", out, "--workers", 1, "--interface", "lo"]
    queued = submit(slurm, *arguments)
    assert queued.returncode == 0, queued.stderr
    assert "in use by job" in submit(slurm, *arguments).stderr

    wait_until(out, "stages/filter-*/*/0/zarr.json")
    [first] = jobs(out)["workers"]
    # With the partition down, the run waits for the replacement while it is looked at.
    slurm.run(f"scancel {first}; scontrol update PartitionName=normal State=DOWN")
    assert not any(out.glob("stages/affinity-*/zarr.json"))

    assert {host for host, _ in listening(slurm.run("ss -Hltn"))} == {"127.0.0.1"}
    [key] = out.glob("jobs/keys-*/key.pem")
    assert (key.stat().st_mode | key.parent.stat().st_mode) & 0o077 == 0
    scheduler = logs(out).split("Waiting to connect to:")[1].split()[0].removeprefix("tls://")
    assert slurm.ask_without_key(scheduler) == ["refused", "refused"]

    slurm.run("scontrol update PartitionName=normal State=UP")
    wait_until(out, "stages/embed-*")
    assert len(jobs(out)["workers"]) == 2
    assert state(slurm, jobs(out)["workers"][1]) in ("COMPLETING", "CANCELLED")
    wait_for_the_end(slurm)
    assert state(slurm, jobs(out)["drivers"][0]) == "COMPLETED", logs(out)
    assert bits(out) == reference.bits
    assert not key.exists()
    shown = json.loads(command("status", out, "--json", before=slurm.enter).stdout)["jobs"]
    # The cancelled worker, its replacement, and one that is queued after the map for the markers.
    roles = ["driver", "worker", "worker", "worker"]
    assert [(job["role"], job["state"]) for job in shown] == [(role, "ended") for role in roles]
    assert logs(out).count("A worker has ended") == 1
    assert all(Path(job["log"]).is_file() for job in shown)


def wait_for_optimizer(slurm, out, job):
    pattern = "stages/embed-*/*.checkpoints/*/zarr.json"
    wait_for(lambda: state(slurm, job) == "RUNNING", pause=0.2)
    before = set(out.glob(pattern))
    wait_for(lambda: set(out.glob(pattern)) - before, 300)


def test_the_driver_requeues_itself_a_bounded_number_of_times(slurm, reference, finished):
    endless = ["--n-iter", 10**6, "--max-requeues", 2]
    arguments = ["submit", reference.counts, "--out", finished, *FLAGS, "--threads", 1, *endless]
    assert command(*arguments, before=slurm.enter).returncode == 0
    [first] = jobs(finished)["drivers"]
    wait_for_optimizer(slurm, finished, first)
    assert f"{first} driver running" in " ".join(
        command("status", finished, before=slurm.enter).stdout.split()
    )

    slurm.run("sbatch --partition=urgent --cpus-per-task=4 --mem=1 --output=/dev/null --wrap=true")
    wait_for(lambda: state(slurm, first) == "PENDING", pause=0.2)
    assert "Pre-empted" in logs(finished)
    # SLURM holds a requeued job back for two minutes.
    slurm.run(f"scontrol update JobId={first} StartTime=now")
    wait_for_optimizer(slurm, finished, first)

    slurm.run(f"scancel --batch --signal=USR1 {first}")
    second = wait_for(lambda: jobs(finished)["drivers"][1:])[0]
    wait_for_optimizer(slurm, finished, second)
    slurm.run(f"scancel --batch --signal=USR1 {second}")
    wait_for_the_end(slurm)
    assert logs(finished).count("Resuming from the checkpoint") == 2
    assert "unfinished after 3 job(s)" in logs(finished)
    assert jobs(finished)["drivers"] == [first, second]

    assert command(*arguments, before=slurm.enter).returncode == 0
    [cancelled] = jobs(finished)["drivers"]
    wait_for_optimizer(slurm, finished, cancelled)
    slurm.run(f"scancel {cancelled}")
    wait_for_the_end(slurm)
    assert state(slurm, cancelled) == "CANCELLED"


def test_mistakes_are_refused_and_nothing_is_queued(slurm, reference, tmp_path):
    for more, expected in [
        (["--layer", "absent"], "absent"),
        (["--batch-key", "absent"], "absent"),
        (["--memory", "50MB"], "needs about"),
        (["--partition", "absent"], "The queue refused the job"),
    ]:
        refused = submit(slurm, reference.counts, "--out", tmp_path / "run", *more)
        assert (refused.returncode, expected in refused.stderr) == (2, True), refused.stderr
        assert not slurm.run("squeue --noheader")
