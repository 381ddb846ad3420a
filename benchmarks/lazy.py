"""The driver's memory for a lazily read Zarr on a client with two workers, as non-zeros grow."""

import argparse
import shutil
import sys
from pathlib import Path

from benchmarks.measure import CELLSNE, GIB, WORK, measure, print_table


def write_store(cells: int, genes: int, depth: int) -> Path:
    """Simulated counts as a Zarr store, written once."""
    import anndata
    import h5py

    from cellsne.simulate import write_atlas

    path = WORK / f"lazy-{cells}-{genes}-{depth}.zarr"
    if not path.exists():
        WORK.mkdir(parents=True, exist_ok=True)
        counts = write_atlas(path.with_suffix(".h5ad"), cells, genes, depth=depth, threads=2)
        with (
            h5py.File(counts) as file,
            anndata.settings.override(allow_write_nullable_strings=True),
        ):
            frames = {key: anndata.io.read_elem(file[key]) for key in ("obs", "var")}
            lazy = anndata.experimental.read_elem_lazy(file["X"], chunks=(50_000, genes))
            anndata.AnnData(lazy, **frames).write_zarr(path.with_suffix(".partial"))
        path.with_suffix(".partial").rename(path)
        counts.unlink()
    return path


def drive(store: str, out: str, until: str | None) -> None:
    import anndata
    from distributed import Client, LocalCluster

    import cellsne

    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **places) as cluster, Client(cluster) as c:
        cellsne.run(anndata.experimental.read_lazy(store), out, client=c, min_genes=1, until=until)


def compare(cells: int, genes: int, depth: int, until: str | None) -> list[object]:
    import zarr

    from tests.support.runs import stage_bits

    store, stop = write_store(cells, genes, depth), ["--until", until] if until else []
    lazy, plain = (store.with_suffix(f".{way}") for way in ("lazy", "plain"))
    ours = measure([sys.executable, "-m", __spec__.name, "--drive", store, lazy, *stop])
    measure([CELLSNE, "run", store, "--out", plain, "--min-genes", 1, *stop])
    is_same = stage_bits(lazy) == stage_bits(plain)
    for folder in (lazy, plain):
        shutil.rmtree(folder)
    nonzeros = zarr.open_array(store / "X" / "data", mode="r").shape[0]
    return [f"{cells:,}", f"{nonzeros:,}", ours.peak_bytes / GIB, "yes" if is_same else "NO"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1_000_000)
    parser.add_argument("--genes", type=int, default=20_000)
    parser.add_argument("--depths", type=int, nargs="+", default=[260, 2600])
    parser.add_argument("--until", help="the last stage")
    parser.add_argument("--drive", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.drive:
        drive(*args.drive, args.until)
    else:
        print_table(
            "A lazily read Zarr on two workers, with the scheduler in the driver",
            ["Cells", "Non-zeros", "Driver's peak, GiB", "The bits of `cellsne run`"],
            (compare(args.cells, args.genes, depth, args.until) for depth in args.depths),
        )
