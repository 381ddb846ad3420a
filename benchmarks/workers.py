"""How soon local workers are ready, and in how much memory, by our launcher and by distributed."""

import argparse
import json
import subprocess
import sys
import time
from contextlib import ExitStack
from statistics import median
from unittest import mock

import psutil

WAYS = ("launcher", "dask worker", "LocalCluster", "LocalCluster, forkserver")


def start_workers(way: str, count: int) -> None:
    """Prints the seconds until all are ready, and the memory of all the processes started."""
    start = time.perf_counter()
    from cellsne.execution.launcher import TASK_MODULES, launcher, load_tasks

    with ExitStack() as stack:
        with mock.patch.object(sys, "platform", "linux" if way == "launcher" else "without fork"):
            started = None if way.startswith("Local") else stack.enter_context(launcher())
        import multiprocessing

        import dask
        import distributed

        load_tasks()
        if way.endswith("forkserver"):
            dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
            distributed.utils.get_mp_context()
            multiprocessing.set_forkserver_preload(["distributed", *TASK_MODULES])
        places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        places |= {"worker_dashboard_address": "127.0.0.1:0"}
        cluster = distributed.LocalCluster(
            n_workers=0 if started else count, threads_per_worker=1, **places
        )
        client = stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        for _ in range(count if started else 0):
            arguments = ["--host", "127.0.0.1", "--no-nanny", "--nthreads", "1", "--no-dashboard"]
            arguments += ["--dashboard-address", "127.0.0.1:0"]
            stack.callback(started.worker([cluster.scheduler_address, *arguments]).kill)
        client.wait_for_workers(count)
        client.run(load_tasks)
        seconds, children = time.perf_counter() - start, psutil.Process().children(recursive=True)
        print(json.dumps([seconds, sum(each.memory_full_info().pss for each in children) / 2**20]))


def compare(counts: list[int], repeats: int) -> None:
    for count in counts:
        for way in WAYS:
            words = [sys.executable, "-m", __spec__.name, "--way", way, "--workers", str(count)]
            runs = [
                json.loads(subprocess.run(words, capture_output=True, check=True).stdout)
                for _ in range(repeats)
            ]
            seconds, memory = map(median, zip(*runs, strict=True))
            print(f"{count} workers, {way}: {seconds:.1f} s, {memory:.0f} MiB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 4])
    parser.add_argument("--way", choices=WAYS, help="start them once, in this way")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    if args.way:
        start_workers(args.way, args.workers[0])
    else:
        compare(args.workers, args.repeats)
