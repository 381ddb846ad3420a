"""What closing the gaps costs and gains, and cellsne's UMAP beside its peers.

python -m benchmarks.layouts gaps [INPUT...]
python -m benchmarks.layouts umap [INPUT...] [--peers PYTHON] [--only TOOL...]
"""

import argparse
import sys
from collections.abc import Iterator, Sequence

import numpy as np

import cellsne
from benchmarks.inputs import COUNT_SETS, labels, matrix
from benchmarks.measure import GIB, THREADS, print_table
from benchmarks.quality import Judge
from benchmarks.versus import Contest

REAL = (*COUNT_SETS, "pancreas", "cytometry-50000", "fashion")
UMAP_PEERS = ("umap-learn", "manifolds-rs-umap", "brisc-umap")


def fill(y: np.ndarray) -> float:
    """The share of a 64 × 64 grid, over the square that holds the map, that has a cell in it."""
    side = np.ptp(y, axis=0).max()
    counts = np.histogram2d(*(y - y.min(axis=0)).T, 64, [(0, side)] * 2)[0]
    return np.count_nonzero(counts) / counts.size


def gaps(name: str) -> tuple:
    x = np.load(matrix(name))
    judge = Judge(x)
    *maps, classic = (
        cellsne.TSNE(n_jobs=THREADS, **settings).fit_transform(x)
        for settings in ({"close_gaps": False}, {}, {"preset": "classic"})
    )
    measures = fill, judge.neighbors_kept, judge.kl, judge.rank_correlation
    pairs = (" → ".join(f"{score(y) or np.nan:.3f}" for y in maps) for score in measures)
    return name, fill(classic), *pairs


def umaps(name: str, peers_python: str, tools: Sequence[str]) -> Iterator[tuple]:
    judge, ours = Judge(np.load(matrix(name)), labels(name)), None
    for tool in ("cellsne-umap", *tools):
        # umap-learn comes with the tests, and needs a newer pynndescent than the other peers.
        python = sys.executable if tool == "umap-learn" else peers_python
        result, file = Contest(python, ()).enter(tool, matrix(name))
        ours, y = ours or result, np.load(file)
        cost = f"{result.seconds:.1f}", f"{result.seconds / ours.seconds:.1f}"
        scores = judge.neighbors_kept(y), *judge.middle_scale(y)
        yield name, tool, *cost, f"{result.peak_bytes / GIB:.2f}", *scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=("gaps", "umap"))
    parser.add_argument("inputs", nargs="*")
    parser.add_argument("--peers", default=sys.executable, help="a Python that has peers.txt")
    parser.add_argument("--only", nargs="*", default=UMAP_PEERS, choices=UMAP_PEERS)
    args = parser.parse_args()
    if args.case == "gaps":
        names = args.inputs or (*REAL, "simulated-100000", "far-12000")
        header = "input", "classic fill", "fill", "10 nearest kept", "KL", "rank"
        print_table("Closing the gaps", header, map(gaps, names))
    else:
        header = "input", "tool", "seconds", "ratio", "GiB", "kept", "1% kept", "own class"
        rows = (row for name in args.inputs or REAL for row in umaps(name, args.peers, args.only))
        print_table("PCs → UMAP", header, rows)


if __name__ == "__main__":
    main()
