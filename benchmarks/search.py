"""The neighbour search beside other libraries', or an earlier release's, at equal recall.

python -m benchmarks.search --peers benchmarks/work/peers/bin/python [MATRIX...]
python -m benchmarks.search --release OTHER/pipeline simulated-1000000 drawn-10000000

Against a release, the whole stage is timed. Of drawn-CELLS only a sample of blocks is searched, in
memory, and the seconds are those of one CPU, scaled up.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import anndata
import h5py
import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.inputs import drawn_components, matrix
from benchmarks.measure import THREADS, WORK, measure, print_table
from benchmarks.search_peers import recall
from cellsne.core.blocks import InMemory
from cellsne.embedding.tsne import fit
from cellsne.neighbors import Graph
from cellsne.settings.mapping import MapSettings

PEERS = ("faiss", "hnswlib", "PiPNN", "pynndescent")
JUDGED = 1000


def search(x: np.ndarray) -> tuple[Graph, float]:
    began = time.perf_counter()
    graph = fit.find_neighbors(InMemory(THREADS), fit.as_rows(x), len(x), MapSettings())
    return graph, time.perf_counter() - began


def true_bounds(x: np.ndarray, judged: np.ndarray, k: int) -> np.ndarray:
    """The squared distances of some rows to their k-th neighbours, by brute force in float64."""
    nearest, queries = np.full((len(judged), k + 1), np.inf), x[judged].astype(float)
    for start in range(0, len(x), 20_000):
        squared = cdist(queries, x[start : start + 20_000].astype(float), "sqeuclidean")
        nearest = np.partition(np.hstack([nearest, squared]), k)[:, : k + 1]
    return nearest[:, k]


def race(name: str, release: Path) -> Iterator[list]:
    kind, _, size = name.partition("-")
    path = drawn_components(int(size)) if kind == "drawn" else WORK / f"{name}.h5ad"
    if not path.exists():
        anndata.AnnData(np.load(matrix(name))).write_h5ad(path)
    script, out = Path(__file__).with_name("search_release.py"), WORK / "search.npz"
    command = [sys.executable, "-P", script, "sample" if kind == "drawn" else "stage", path, out]
    results = []
    for env in ({"PYTHONPATH": str(release)}, {}):
        measure(command, env=env)
        results.append(dict(np.load(out)))
        out.unlink()
    theirs, ours = results
    is_same = all(np.array_equal(ours[each], theirs[each]) for each in ("cell", "index"))
    with h5py.File(path) as file:
        x = file["X"][:]

    def judge(result: dict) -> float:
        count = min(JUDGED, JUDGED * 10**6 // len(x))
        some = np.random.default_rng(0).choice(len(result["rows"]), count, replace=False)
        judged, found = (result["cell"][result[each][some]] for each in ("rows", "index"))
        k = found.shape[1]
        return recall(x, found, judged, true_bounds(x, judged, k), k)

    reached = judge(ours)
    seconds = (f"{each['seconds']:.1f}" for each in results)
    recalls = reached if is_same else judge(theirs), reached
    yield [name, *seconds, f"{theirs['seconds'] / ours['seconds']:.2f} ×", *recalls, is_same]


def rows(name: str, python: Path, peers: list[str]) -> Iterator[list]:
    x = np.load(matrix(name))
    search(x[:20_000])
    graph, ours = search(x)
    judged = np.random.default_rng(0).choice(len(x), JUDGED, replace=False)
    bound = true_bounds(x, judged, graph.k)
    reached = recall(x, graph.nearest_cells()[judged], judged, bound, graph.k)
    yield [name, "cellsne", f"{ours:.1f}", None, reached, None]
    np.savez(truth := WORK / "truth.npz", rows=judged, bound=bound, k=graph.k)
    for tool in peers:
        command = [python, "-P", Path(__file__).with_name("search_peers.py"), tool, matrix(name)]
        last = measure([*command, truth, reached]).output.splitlines()[-1]
        seconds, found, setting = last.split(maxsplit=2)
        ratio = float(seconds) / ours
        yield [None, tool, f"{float(seconds):.1f}", f"{ratio:.1f} ×", float(found), setting]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    usual = ["simulated-100000", "fashion", "cytometry-200000"]
    parser.add_argument("matrices", nargs="*", default=usual)
    parser.add_argument("--peers", type=Path, default=WORK / "peers/bin/python")
    parser.add_argument(
        "--only", action="append", choices=PEERS, help="this peer alone; repeatable"
    )
    parser.add_argument("--release", type=Path, help="the folder pipeline of release 0.3")
    args = parser.parse_args()
    if args.release:
        header = ["Input", "Its seconds", "Ours", "Ratio", "Its recall", "Ours", "Same graph"]
        table = (row for name in args.matrices for row in race(name, args.release))
        print_table(f"The search against that in {args.release}", header, table)
        return
    table = (row for name in args.matrices for row in rows(name, args.peers, args.only or PEERS))
    header = ["Input", "Tool", "Seconds", "Against cellsne", "Recall", "Setting"]
    print_table("Every row's 90 nearest", header, table)


if __name__ == "__main__":
    main()
