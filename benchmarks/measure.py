"""What the benchmarks share: a work folder, simulated inputs, and a measured child process."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

WORK = Path(os.environ.get("CELLSNE_BENCH_DIR") or Path(__file__).parent / "work")
SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
THREADS = 2
GIB = 2**30
CELLSNE = Path(sys.executable).with_name("cellsne")


class Measured(NamedTuple):
    seconds: float
    peak_bytes: int
    output: str


def measure(
    command: Sequence[object], threads: int = THREADS, env: Mapping[str, str] | None = None
) -> Measured:
    """Runs a command to its end, with every threading library told the same count. Linux only.

    The peak is the kernel's own high-water mark. `ru_maxrss` would include this process's.
    """
    limits = {
        f"{library}_NUM_THREADS": str(threads) for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")
    }
    settings = {**os.environ, **limits, "PYTHONDONTWRITEBYTECODE": "", **(env or {})}
    peak, began = 0, time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        child = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, env=settings)
        while child.poll() is None:
            with suppress(OSError):
                status = Path(f"/proc/{child.pid}/status").read_text()
                peak = max(
                    [peak, *(1024 * int(kb) for kb in re.findall(r"VmHWM:\s*(\d+)", status))]
                )
            time.sleep(0.02)
        seconds = time.perf_counter() - began
        log.seek(0)
        output = log.read()
    if child.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{output[-3000:]}")
    return Measured(seconds, peak, output)


def atlas(cells: int) -> Path:
    """Simulated counts of 20,000 genes, written once: 12.5 GB for a million cells."""
    from cellsne.simulate import write_atlas

    WORK.mkdir(parents=True, exist_ok=True)
    path = WORK / f"atlas-{cells}.h5ad"
    return path if path.exists() else write_atlas(path, cells, threads=THREADS)


def files_in(folder: Path) -> int:
    """Folders count too, as they do for a quota."""
    return sum(1 for _ in folder.rglob("*"))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, each row as soon as it is known."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (
            "" if cell is None else f"{cell:.3f}" if isinstance(cell, float) else cell
            for cell in row
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
