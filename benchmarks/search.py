"""The neighbour search beside other libraries', at equal recall.

python -m benchmarks.search --peers benchmarks/work/peers/bin/python [MATRIX...]
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.inputs import matrix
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


def rows(name: str, python: Path, peers: list[str]) -> Iterator[list]:
    x = np.load(matrix(name))
    search(x[:20_000])
    graph, ours = search(x)
    judged, exact = np.random.default_rng(0).choice(len(x), JUDGED, replace=False), x.astype(float)
    bound = np.concatenate(
        [
            np.partition(cdist(exact[some], exact, "sqeuclidean"), graph.k)[:, graph.k]
            for some in np.array_split(judged, 50)
        ]
    )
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
    args = parser.parse_args()
    table = (row for name in args.matrices for row in rows(name, args.peers, args.only or PEERS))
    header = ["Input", "Tool", "Seconds", "Against cellsne", "Recall", "Setting"]
    print_table("Every row's 90 nearest", header, table)


if __name__ == "__main__":
    main()
