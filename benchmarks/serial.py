"""The share of a run's CPU time that more cores would not shorten, stage by stage.

    python -m benchmarks.serial --py-spy benchmarks/work/peers/bin/py-spy

py-spy samples the running threads, and in a second record the one that holds the GIL. A sample is
serial if it holds the GIL, or is outside the tasks and kernels that threads share. Imports and
the loading of kernels are counted apart. py-spy needs the right to trace this process.
"""

import argparse
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from os import getpid
from pathlib import Path

from benchmarks.measure import THREADS, WORK, atlas, print_table
from benchmarks.samples import study
from cellsne.api import fulfil
from cellsne.engine.observer import Observer
from cellsne.engine.parent import request_of
from cellsne.store.manifest import OUTPUTS

RATE = 50
CORES = (16, 64)
_FIXED = ("_find_and_load (", "load_overload (")
# Work that has a pool's thread to itself.
_ALONE = ("_without_index (", "_draw (")
# Where the calling thread takes its part in a team's kernel.
_IN_TEAM = ("ThreadTeam.run (", "Attraction.start.<locals>.finish (")


def is_work(stack: str) -> bool:
    """Not a stack that changed as it was read, nor a thread that has woken and awaits a core."""
    is_whole = stack.startswith(("Thread._bootstrap (", "_run_module_as_main ("))
    return is_whole and not stack.rpartition(";")[2].startswith(("Condition.wait (", "_next_of ("))


def is_shared(stack: str) -> bool:
    if ";_worker (concurrent" in stack:
        return not any(frame in stack for frame in _ALONE)
    return stack.rpartition(";")[2].startswith(_IN_TEAM)


class Sampler(Observer):
    """Keeps for each stage its CPU seconds, and the stacks of all threads and of the GIL's."""

    def __init__(self, py_spy: Path, folder: Path) -> None:
        self.py_spy, self.folder = py_spy, folder
        self.stages: dict[str, tuple[float, Counter[str], Counter[str]]] = {}
        self._name, self._cpu = "", 0.0
        self._recorders: list[subprocess.Popen] = []

    def started(self, stage: str) -> None:
        name = "outputs" if stage in OUTPUTS else stage
        if name == self._name:
            return
        self.stop()
        self._name = name
        for kind, flags in (("all", []), ("gil", ["--gil"])):
            command = [self.py_spy, "record", "--pid", getpid(), "--rate", RATE, "--nonblocking"]
            command += ["--format", "raw", "--output", self.folder / kind, *flags]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            self._recorders.append(subprocess.Popen(list(map(str, command)), **pipes))
        for recorder in self._recorders:
            if b"Sampling" not in recorder.stdout.readline():
                raise SystemExit("py-spy cannot trace this process.")
        self._cpu = time.process_time()

    def stop(self) -> None:
        if not self._recorders:
            return
        cpu = time.process_time() - self._cpu
        while self._recorders:
            (recorder := self._recorders.pop()).send_signal(signal.SIGINT)
            recorder.communicate()
        self.stages[self._name] = cpu, self._stacks("all"), self._stacks("gil")

    def _stacks(self, kind: str) -> Counter[str]:
        record = self.folder / kind
        # A name that changed as it was read is noise, and may break its line.
        lines = re.findall(r"(?m)^(.*) (\d+)$", record.read_text(errors="replace"))
        record.unlink()
        return Counter({stack: int(count) for stack, count in lines if is_work(stack)})


def split(every: Counter[str], gil: Counter[str]) -> dict[str, Counter[str]]:
    def varying(stacks: Counter[str]) -> Counter[str]:
        return Counter({s: n for s, n in stacks.items() if not any(f in s for f in _FIXED)})

    return {
        "fixed": every - varying(every),
        "gil": Counter({stack: n for stack, n in varying(gil).items() if is_shared(stack)}),
        "alone": Counter({stack: n for stack, n in varying(every).items() if not is_shared(stack)}),
    }


def rows(sampler: Sampler) -> Iterator[list[str]]:
    def row(name: str, cpu: float, fixed: float, gil: float, alone: float) -> list[str]:
        serial, work = gil + alone, cpu - fixed
        gains = (f"{work / (serial + (work - serial) / cores):.0f}" for cores in CORES)
        return [name, *(f"{s:.1f}" for s in (work, gil, alone)), f"{serial / work:.1%}", *gains]

    seconds = {}
    for name, (cpu, every, gil) in sampler.stages.items():
        fixed, held, alone = (part.total() for part in split(every, gil).values())
        # A thread that waits for a core is sampled too, so samples are scaled to the CPU time.
        sample = cpu / max(every.total(), 1)
        seconds[name] = cpu, fixed * sample, held / RATE, alone * sample
    yield from (row(name, *values) for name, values in seconds.items())
    for title, left_out in (("all but the outputs", "outputs"), ("all", "")):
        kept = (values for name, values in seconds.items() if name != left_out)
        yield row(title, *map(sum, zip(*kept, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--py-spy", type=Path, default=WORK / "peers/bin/py-spy")
    parser.add_argument("--cells", type=int, default=1_000_000)
    parser.add_argument("--samples", type=int, help="read the cells from this many files")
    parser.add_argument("--stacks", type=Path, help="write the serial samples, for a flame graph")
    args = parser.parse_args()

    shutil.rmtree(out := WORK / "serial", ignore_errors=True)
    data = study(args.samples, args.cells // args.samples) if args.samples else atlas(args.cells)
    request = request_of(data, out, {"threads": THREADS}, None)
    with tempfile.TemporaryDirectory() as folder:
        sampler = Sampler(args.py_spy, Path(folder))
        sampler.started("the input's hash")
        try:
            fulfil(request, sampler)
        finally:
            sampler.stop()
    header = ["Stage", "CPU seconds", "With the GIL", "On one thread", "Serial"]
    header += [f"Gain on {cores} cores" for cores in CORES]
    print_table(f"Serial work, {args.cells:,} cells", header, rows(sampler))
    if args.stacks:
        args.stacks.write_text(
            "".join(
                f"{name};{kind};{stack} {count}\n"
                for name, (_, every, gil) in sampler.stages.items()
                for kind, stacks in split(every, gil).items()
                for stack, count in stacks.items()
            )
        )


if __name__ == "__main__":
    main()
