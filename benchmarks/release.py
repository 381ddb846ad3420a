"""The whole command beside an earlier release's: time, memory, bytes read and files.

    python -m benchmarks.release OTHER/pipeline --cells 100000 1000000

With --uncached, the input is first dropped from the page cache. It needs Linux.
"""

import argparse
import os
import shutil
import sys
from pathlib import Path

from benchmarks.measure import THREADS, WORK, atlas, files_in, measure, print_table

# The system gives only the sum of a process's reads, so those of the input are counted here.
COUNTING = """
import atexit, io, os, pathlib, sys
from cellsne.cli.main import main

reads, opened = [], pathlib.Path.open

class Counted(io.FileIO):
    def readinto(self, buffer):
        reads.append(size := super().readinto(buffer))
        return size

def counting(path, *args, **options):
    is_input = str(path) == sys.argv[2]
    return io.BufferedReader(Counted(path)) if is_input else opened(path, *args, **options)

pathlib.Path.open = counting
status = main()
print("\\nread", sum(reads), open("/proc/self/io").read().split()[1], flush=True)
os._exit(status)
"""


def row(counts: Path, release: Path | None, is_uncached: bool) -> list:
    shutil.rmtree(out := WORK / "run", ignore_errors=True)
    os.sync()
    with counts.open("rb") as file:
        if is_uncached:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        while not is_uncached and file.read(2**24):
            pass
    command = [sys.executable, "-c", COUNTING, "run", counts, "--out", out, "--threads", THREADS]
    done = measure(command, env={"PYTHONPATH": str(release)} if release else {})
    report, _, read = done.output.rpartition("\nread ")
    print(report[report.index("\nkept ") :], file=sys.stderr)
    passes = (int(size) / counts.stat().st_size for size in read.split())
    return [done.seconds, done.peak_bytes >> 20, *passes, files_in(out)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("release", type=Path, help="the folder pipeline of the other release")
    parser.add_argument("--cells", type=int, nargs="+", default=[100_000])
    parser.add_argument("--uncached", action="store_true")
    args = parser.parse_args()
    releases = {"The other": args.release, "This": None}
    for release in releases.values():
        # Compiles the kernels.
        row(atlas(100_000), release, False)
    header = ["Release", "Seconds", "Peak MiB", "Input read, times", "All reads, times", "Files"]
    for cells in args.cells:
        rows = [[name, *row(atlas(cells), own, args.uncached)] for name, own in releases.items()]
        print_table(f"{cells:,} cells", header, rows)


if __name__ == "__main__":
    main()
