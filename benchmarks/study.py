"""A study of many samples, beside an earlier release, and Harmony beside harmonypy.

python -m benchmarks.study whole --release OTHER/pipeline     # a checkout of release 0.3
python -m benchmarks.study reading harmony
"""

import argparse
import shutil
import sys
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd

from benchmarks.measure import WORK, Measured, atlas, measure, print_table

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


def write_sample(path: Path, counts, genes: np.ndarray, rng: np.random.Generator) -> None:
    """As Cell Ranger does. The sample loses counts at its own rate for each gene."""
    counts.data = rng.binomial(counts.data.astype(int), rng.beta(4, 1, len(genes))[counts.indices])
    counts.eliminate_zeros()
    drawn = rng.choice(737_280, counts.shape[0], replace=False)
    letters = np.array([*"ACGT"], "S1")[drawn[:, None] * 2654435761 >> 2 * np.arange(16) & 3]
    with h5py.File(path, "w") as file:
        for key, kind in {"data": "i4", "indices": "i8", "indptr": "i8"}.items():
            values = getattr(counts, key).astype(kind)
            packing = {"chunks": (min(80_000, len(values)),), "compression": 1, "shuffle": True}
            file.create_dataset(f"matrix/{key}", data=values, **packing)
        file["matrix/shape"] = counts.shape[::-1]
        file["matrix/barcodes"] = np.char.add(letters.view("S16").ravel(), b"-1")
        for key, names in {"id": genes, "name": genes, "feature_type": b"Gene Expression"}.items():
            file[f"matrix/features/{key}"] = np.broadcast_to(names, genes.shape)


def study(samples: int, cells: int, source: Path | None = None) -> Path:
    """The sheet of a simulated study of so many `cells` a sample, which is written once."""
    folder = WORK / f"study-{samples}x{cells}"
    if not (sheet := folder / "samples.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        adata = anndata.read_h5ad(source or atlas(samples * cells), backed="r")
        names, rng = [f"s{number:04}" for number in range(samples)], np.random.default_rng(0)
        for number, name in enumerate(names):
            counts = adata.X[number * cells : (number + 1) * cells]
            write_sample(folder / f"{name}.h5", counts, adata.var_names.to_numpy("S"), rng)
        pd.DataFrame({"sample": names, "path": [f"{n}.h5" for n in names]}).to_csv(
            sheet, index=False
        )
    return sheet


def first_rows(sheet: Path, count: int) -> Path:
    pd.read_csv(sheet)[:count].to_csv(shorter := sheet.with_name(f"first-{count}.csv"), index=False)
    return shorter


def run(data: Path, *flags: object, is_fresh: bool = True, release: Path | None = None) -> Measured:
    if is_fresh:
        shutil.rmtree(WORK / "study-run", ignore_errors=True)
    other = {"PYTHONPATH": str(release)} if release else {}
    return measure([*RUN, data, "--out", WORK / "study-run", *flags], env=other)


def whole(release: Path | None) -> None:
    sheet, rows = study(101, 5000), []
    releases = {"Release 0.3": release} if release else {}
    for name, own in {**releases, "This release": None}.items():
        # Compiles the kernels.
        run(first_rows(sheet, 5), *FLAGS, release=own)
        rows.append((name, run(first_rows(sheet, 100), *FLAGS, release=own)))
    rows.append(("One more sample", run(sheet, *FLAGS, is_fresh=False)))
    table = [(name, done.seconds, done.peak_bytes >> 20) for name, done in rows]
    print_table("100 samples of 5,000 cells", ["Run", "Seconds", "Peak MiB"], table)


def reading(release: Path | None) -> None:
    sheet, flags = study(1000, 100), ["--until", "ingest", "--threads", 2]
    rows = ((f"{n:,}", run(first_rows(sheet, n), *flags).seconds) for n in (100, 100, 1000))
    print_table("Reading samples of 100 cells; the first compiles", ["Samples", "Seconds"], rows)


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
    cases = {case.__name__: case for case in (whole, reading, harmony)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="+", choices=cases)
    parser.add_argument("--release", type=Path, help="the folder pipeline of release 0.3")
    args = parser.parse_args()
    WORK.mkdir(parents=True, exist_ok=True)
    for name in args.cases:
        cases[name](args.release)


if __name__ == "__main__":
    main()
