"""cellsne beside its peers: time, peak memory, ratio and quality.

python -m benchmarks.versus --peers PYTHON [--million] [CASE...]
"""

import argparse
import shutil
import statistics
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_mutual_info_score

import cellsne
from benchmarks.inputs import COUNT_SETS, labels, matrix
from benchmarks.measure import (
    CELLSNE,
    GIB,
    SHARED_DATA,
    THREADS,
    WORK,
    Measured,
    atlas,
    measure,
    print_table,
)
from benchmarks.quality import COLUMNS, Judge
from benchmarks.report import print_runs

CONTESTANT = Path(__file__).with_name("contestant.py")
PEERS = (
    "cellsne-classic",
    "openTSNE",
    "tsne-h2pack",
    "manifolds-rs",
    "scikit-learn-intelex",
    "scranpy",
)
REQUIREMENTS = Path(__file__).with_name("peers.txt")
VERSIONS = """
import importlib.metadata, re, sys
wanted = re.findall(r"(?m)^[\\w-]+", open(sys.argv[1]).read().lower())
found = {each.name.lower().replace("_", "-"): each for each in importlib.metadata.distributions()}
print(", ".join(f"{name} {found[name].version}" for name in wanted if name in found))
"""
HUNDRED_THOUSAND, MILLION = 100_000, 1_000_000


def figures(result: Measured, ours: Measured) -> tuple[str, str, str]:
    ratio = result.seconds / ours.seconds
    return f"{result.seconds:.1f}", f"{result.peak_bytes / GIB:.2f}", f"{ratio:.1f}"


def whole_command(counts: Path, *flags: object) -> Measured:
    shutil.rmtree(out := WORK / "run", ignore_errors=True)
    return measure([CELLSNE, "run", counts, "--out", out, *(flags or ("--threads", THREADS))])


class Contest:
    def __init__(self, peers_python: str, only: Sequence[str]) -> None:
        self.only = only
        self.peers_python = peers_python
        self.results: dict[tuple[str, str], Measured] = {}

    def enter(self, tool: str, source: Path, extra: object = 2) -> tuple[Measured, Path]:
        python = sys.executable if tool.startswith("cellsne") else self.peers_python
        out = WORK / f"{source.stem}.{tool}.{Path(str(extra)).stem}.npy"
        # -P keeps this folder, with its own module names, off the peers' import path.
        result = measure([python, "-P", CONTESTANT, tool, source, out, THREADS, extra])
        if "seconds=" in result.output:
            result = result._replace(
                seconds=float(result.output.rpartition("seconds=")[2].split()[0])
            )
        self.results[tool, source.stem] = result
        return result, out

    def maps(self, name: str, peers: Sequence[str], dims: int = 2) -> None:
        judge = Judge(np.load(matrix(name)), labels(name))

        def rows() -> Iterator[tuple]:
            for tool in ("cellsne", *(p for p in peers if not self.only or p in self.only)):
                result, out = self.enter(tool, matrix(name), dims)
                yield (
                    tool,
                    *figures(result, self.results["cellsne", name]),
                    *judge(np.load(out)).values(),
                )

        header = "tool", "seconds", "peak GiB", "time / cellsne's", *COLUMNS
        print_table(f"{name}: {len(judge.x):,} rows → {dims}-D map", header, rows())

    def counts(self, title: str, rows: dict[str, tuple[Measured, Measured]]) -> None:
        header = "work", "seconds", "peak GiB", "time / cellsne's"
        print_table(title, header, ((name, *figures(*pair)) for name, pair in rows.items()))

    def fashion(self) -> None:
        self.maps("fashion", PEERS)

    def simulated(self) -> None:
        self.maps(f"simulated-{HUNDRED_THOUSAND}", PEERS)

    def components(self) -> None:
        tools, counts = ("cellsne-pca", "scanpy-pca"), atlas(HUNDRED_THOUSAND)
        ours, scanpy = (self.enter(tool, counts, atlas(3000))[0] for tool in tools)
        rows = {"cellsne": (ours, ours), "Scanpy": (scanpy, ours)}
        self.counts("100,000 cells, counts → PCs", rows)

    def whole(self) -> None:
        """After `simulated`, whose time for openTSNE it uses."""
        counts, name = atlas(HUNDRED_THOUSAND), f"simulated-{HUNDRED_THOUSAND}"
        scanpy = self.enter("scanpy-types", counts, atlas(3000))[0]
        whole_command(atlas(20_000))
        whole, mapping = whole_command(counts), self.results["openTSNE", name]
        both = Measured(
            scanpy.seconds + mapping.seconds, max(scanpy.peak_bytes, mapping.peak_bytes), ""
        )
        rows = {
            "counts → map, clusters and markers, the whole `cellsne run`": (whole, whole),
            "counts → map, clusters and markers, Scanpy and openTSNE": (both, whole),
        }
        self.counts("100,000 cells from counts", rows)

    def closest(self) -> None:
        """The fastest other tool that goes from counts to a map, clusters and markers."""
        counts, name = atlas(HUNDRED_THOUSAND), f"simulated-{HUNDRED_THOUSAND}"
        as_brisc = "--gene-method", "seurat_v3", "--scale"

        def ours(*flags: str) -> tuple[Measured, np.ndarray, np.ndarray]:
            done = whole_command(counts, "--threads", THREADS, *flags)
            run = cellsne.open(WORK / "run")
            return done, run.map.positions, run["clusters"].partitions[0].cluster

        def theirs() -> tuple[Measured, np.ndarray, np.ndarray]:
            done, out = self.enter("brisc-whole", counts)
            return done, np.load(out)[:, :2], np.load(out)[:, 2].astype(int)

        tools = {"cellsne": ours, " ".join(as_brisc): partial(ours, *as_brisc), "brisc": theirs}
        rounds = [{tool: run() for tool, run in tools.items()} for _ in range(3)]
        times = {tool: statistics.median_low(each[tool][0] for each in rounds) for tool in tools}
        types = labels(name)
        judge = Judge(np.load(matrix(name)), types)
        rows = (
            (
                tool,
                *figures(times[tool], times["cellsne"]),
                judge.middle_scale(positions)[1],
                adjusted_mutual_info_score(types, clusters),
            )
            for tool, (_, positions, clusters) in rounds[0].items()
        )
        # The tools have other components, so only the simulated types can judge both.
        header = "tool", "seconds", "peak GiB", "time / cellsne's", "1% of own type", "AMI"
        print_table("100,000 cells from counts, start-up included (median of 3)", header, rows)

    def workers(self) -> None:
        counts = atlas(HUNDRED_THOUSAND)
        rounds = [
            (whole_command(counts), whole_command(counts, "--workers", THREADS)) for _ in range(3)
        ]
        threads, workers = (statistics.median_low(side) for side in zip(*rounds, strict=True))
        rows = {
            "threads": (threads, threads),
            "--workers (the peak is the driver's)": (workers, threads),
        }
        self.counts("100,000 cells from counts (median of 3, taken in turns)", rows)

    def real(self) -> None:
        for name in (*COUNT_SETS, "cytometry-50000"):
            self.maps(name, ["cellsne-classic", "openTSNE"])

    def small(self) -> None:
        counts = SHARED_DATA / "counts" / "pbmc3k.h5ad"
        # The first round fills the caches of both.
        rounds = [(whole_command(counts), self.enter("scanpy-whole", counts)[0]) for _ in range(4)][
            1:
        ]
        ours, scanpy = (statistics.median_low(side) for side in zip(*rounds, strict=True))
        rows = {"`cellsne run`": (ours, ours), "the same steps in Scanpy": (scanpy, ours)}
        self.counts("pbmc3k, start-up included (median of 3)", rows)

    def octree(self) -> None:
        self.maps("kang", ["scikit-learn"], dims=3)

    def growth(self) -> None:
        print_runs([HUNDRED_THOUSAND, MILLION])

    def million(self) -> None:
        self.maps(f"simulated-{MILLION}", ["cellsne-classic", "tsne-h2pack"])

    def cytometry(self) -> None:
        self.maps("cytometry", ["openTSNE"])


def main() -> None:
    usual, large = (
        [
            "fashion",
            "simulated",
            "components",
            "whole",
            "closest",
            "workers",
            "real",
            "small",
            "octree",
        ],
        ["growth", "million", "cytometry"],
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {usual + large}")
    parser.add_argument("--peers", required=True, help="the Python of the peers' environment")
    parser.add_argument("--million", action="store_true", help=f"also run {large}")
    parser.add_argument("--only", action="append", help="map with this peer alone; repeatable")
    args = parser.parse_args()
    contest = Contest(args.peers, args.only)
    print("Peers:", measure([args.peers, "-c", VERSIONS, REQUIREMENTS]).output)
    for case in (args.cases or usual) + large * args.million:
        getattr(contest, case)()


if __name__ == "__main__":
    main()
