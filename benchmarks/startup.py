"""What a small run spends before it works: imports, and compiling or loading kernels.

python -m benchmarks.startup
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import CELLSNE, SHARED_DATA, WORK, measure, print_table

LIBRARIES = "numpy, pandas, scipy.sparse, numba, h5py"


def rows(folder: Path) -> Iterator[tuple[str, str]]:
    def timed(*command: object) -> float:
        return measure(command, env={"NUMBA_CACHE_DIR": str(folder)}).seconds

    def run(out: str) -> float:
        return timed(
            CELLSNE, "run", SHARED_DATA / "counts" / "kang_ifnb.h5ad", "--out", folder / out
        )

    cold, warm = run("cold"), run("warm")
    yield "`cellsne run` on kang, with no kernel cached", f"{cold:.1f}"
    yield "the same, with the kernels cached", f"{warm:.1f}"
    yield "the same on its finished folder", f"{run('warm'):.1f}"
    yield f"importing {LIBRARIES}", f"{timed(sys.executable, '-c', f'import {LIBRARIES}'):.1f}"
    yield "`cellsne --help`", f"{timed(CELLSNE, '--help'):.2f}"


if __name__ == "__main__":
    WORK.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=WORK) as scratch:
        print_table("Start-up", ("work", "seconds"), rows(Path(scratch)))
