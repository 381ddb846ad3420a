"""A study of many samples, beside an earlier release, and Harmony beside harmonypy.

python -m benchmarks.study whole --release OTHER/pipeline     # a checkout of release 0.3
python -m benchmarks.study reading growth harmony
"""

import argparse
import shutil
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd

from benchmarks.measure import WORK, Measured, files_in, measure, print_table
from benchmarks.samples import study

RUN = [sys.executable, "-c", "from cellsne.cli.main import main; raise SystemExit(main())", "run"]
FLAGS = ["--batch-key", "sample", "--doublets", "flag", "--threads", 2]
HARMONYPY = """
import sys, time, anndata, harmonypy, numpy as np
adata = anndata.read_h5ad(sys.argv[1])
start = time.perf_counter()
found = harmonypy.run_harmony(adata.obsm["X_pca"], adata.obs, "sample", ncores=2, verbose=False)
seconds = time.perf_counter() - start
np.save(sys.argv[2], found.Z_corr)
print(seconds)
"""


def run(data: Path, *flags: object, is_fresh: bool = True, release: Path | None = None) -> Measured:
    if is_fresh:
        shutil.rmtree(WORK / "study-run", ignore_errors=True)
    other = {"PYTHONPATH": str(release)} if release else {}
    return measure([*RUN, data, "--out", WORK / "study-run", *flags], env=other)


def whole(release: Path | None) -> None:
    rows = []
    releases = {"Release 0.3": release} if release else {}
    for name, own in {**releases, "This release": None}.items():
        # Compiles the kernels.
        run(study(5, 5000), *FLAGS, release=own)
        rows.append((name, run(study(100, 5000), *FLAGS, release=own)))
    rows.append(("One more sample", run(study(101, 5000), *FLAGS, is_fresh=False)))
    table = [(name, done.seconds, done.peak_bytes >> 20) for name, done in rows]
    print_table("100 samples of 5,000 cells", ["Run", "Seconds", "Peak MiB"], table)


def reading(release: Path | None) -> None:
    flags = ["--until", "ingest", "--threads", 2]
    rows = ((f"{n:,}", run(study(n, 100), *flags).seconds) for n in (100, 100, 1000))
    print_table("Reading samples of 100 cells; the first compiles", ["Samples", "Seconds"], rows)


def growth(release: Path | None) -> None:
    flags, rows = ["--batch-key", "sample", "--doublets", "remove", "--memory", "4GiB"], []
    run(study(5, 10_000), *flags, "--threads", 2)
    for samples in (100, 300):
        done = run(study(samples, 10_000), *flags, "--threads", 2)
        print(done.output[done.output.index("\nkept ") :])
        rows.append((samples, done.seconds, done.peak_bytes >> 20, files_in(WORK / "study-run")))
    print_table("Samples of 10,000 cells", ["Samples", "Seconds", "Peak MiB", "Files"], rows)


def batched_components(cells: int, batches: int) -> Path:
    """Types of very unequal size in 50 dimensions. A batch shifts all, and each type a little."""
    if not (path := WORK / f"batched-{cells}.h5ad").exists():
        rng, scale = np.random.default_rng(0), np.float32(np.arange(1, 51) ** -0.5)
        kind = rng.choice(40, cells, p=rng.dirichlet(np.ones(40)))
        batch = np.arange(cells) * batches // cells
        shifts = rng.normal(0, 1.5, (batches, 1, 50)) + rng.normal(0, 0.5, (batches, 40, 50))
        x = rng.standard_normal((cells, 50), np.float32)
        x += np.float32((rng.normal(0, 4, (40, 50)) + shifts) * scale)[batch, kind]
        obs = pd.DataFrame({"sample": batch, "type": kind}).astype(str).astype("category")
        anndata.AnnData(obs=obs.rename(str), obsm={"X_pca": x}).write_h5ad(path)
    return path


def harmony(release: Path | None) -> None:
    import cellsne
    from cellsne.core.records import join
    from cellsne.neighbors import nearest

    def judged(x: np.ndarray) -> list[float]:
        """The share of neighbours from other batches, and of the same type, for 2,000 cells."""
        near = nearest(x, x[::500], 31, threads=2)[0][:, 1:]
        sample, kind = (obs[name].cat.codes.to_numpy() for name in ("sample", "type"))
        return [
            np.mean(sample[near] != sample[::500, None]),
            np.mean(kind[near] == kind[::500, None]),
        ]

    flags = ["--use-rep", "X_pca", "--batch-key", "sample", "--until", "harmony", "--threads", 2]
    run(batched_components(60_000, 20), *flags)
    path = batched_components(1_000_000, 200)
    ours, obs = run(path, *flags, "--memory", "1GiB"), anndata.read_h5ad(path).obs
    theirs = measure([sys.executable, "-c", HARMONYPY, path, WORK / "harmonypy.npy"])
    found = cellsne.open(WORK / "study-run")
    rows = [
        ("Uncorrected", None, None, *judged(join(found["pca"].representation).x)),
        (
            "cellsne",
            found.costs["harmony"].seconds,
            ours.peak_bytes >> 20,
            *judged(join(found.representation).x),
        ),
        (
            "harmonypy",
            float(theirs.output.split()[-1]),
            theirs.peak_bytes >> 20,
            *judged(np.float32(np.load(WORK / "harmonypy.npy"))),
        ),
    ]
    header = ["Method", "Seconds", "Peak MiB", "From other batches", "Own type"]
    print_table("1,000,000 cells in 200 batches", header, rows)


def main() -> None:
    cases = {case.__name__: case for case in (whole, reading, growth, harmony)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="+", choices=cases)
    parser.add_argument("--release", type=Path, help="the folder pipeline of release 0.3")
    args = parser.parse_args()
    WORK.mkdir(parents=True, exist_ok=True)
    for name in args.cases:
        cases[name](args.release)


if __name__ == "__main__":
    main()
