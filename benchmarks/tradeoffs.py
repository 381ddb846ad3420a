"""What each approximation costs, how the search grows, and what the atlas preset gains.

python -m benchmarks.tradeoffs [approximations] [search] [atlas] [cytometry] [--cells 1000000]
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

import cellsne
from benchmarks.inputs import matrix
from benchmarks.measure import SHARED_DATA, THREADS, WORK, atlas, print_table
from benchmarks.quality import COLUMNS, Judge
from benchmarks.search import search
from cellsne.core.blocks import InMemory
from cellsne.core.records import join
from cellsne.embedding.tsne import fit, plan
from cellsne.embedding.tsne.embed import optimize
from cellsne.settings.mapping import MapSettings


def approximations(name: str) -> Iterator[tuple]:
    x, runner, settings = np.load(matrix(name)), InMemory(THREADS), MapSettings(preset="classic")
    judge, usual = Judge(x), plan.method(settings, len(x))
    start = fit.find_start(runner, fit.as_rows(x), len(x), settings)
    found, exact = (fit.affinities_of(x, replace(settings, recall=r), THREADS) for r in (0.95, 1))
    runs = {
        "the defaults": (found, usual),
        "with exact neighbours": (exact, usual),
        "with every edge, in float32": (found, replace(usual, early_floor=0, floor=0)),
        "with the tree at θ = 0.25": (found, replace(usual, theta=0.25)),
    }
    seconds: dict[str, list[float]] = {label: [] for label in runs}
    maps = {}
    for _ in range(7):  # In turns, so that a change in the host's speed falls on all alike.
        for label, (joint, method) in runs.items():
            began = time.perf_counter()
            maps[label] = optimize(runner, joint, start, method, None, None).positions
            seconds[label].append(time.perf_counter() - began)
    for label, y in maps.items():
        yield label, f"{np.median(seconds[label]):.1f}", *judge(y).values()


def growth(cells: int) -> Iterator[tuple]:
    for name in (f"simulated-{cells}", "cytometry"):
        x = np.load(matrix(name))
        search(x[:20_000])
        (few, tenth), (graph, whole) = search(x[::10]), search(x)
        times = (f"{value:.1f}" for value in (tenth, whole, whole / tenth))
        yield name, *times, few.recall, graph.recall


def class_neighbors_kept(x: np.ndarray, y: np.ndarray, labels: np.ndarray, k: int = 10) -> float:
    """The share of each type's k nearest types, by their means, that the map keeps."""

    def near(points: np.ndarray) -> np.ndarray:
        means = np.array([points[labels == label].mean(axis=0) for label in np.unique(labels)])
        return cdist(means, means).argsort(axis=1).argsort(axis=1) <= k

    return float(((near(x) & near(y)).sum(axis=1) - 1).mean() / k)


def presets(counts: Path, classes: list[str], **settings: str) -> Iterator[tuple]:
    """Classes are the combinations of the named `obs` columns."""
    out = WORK / f"presets-{counts.stem}"
    run = cellsne.run(counts, out, until="pca", **settings)
    x, obs = join(run.representation).x, run["ingest"].obs()[run["filter"].cell_mask()]
    labels, judge = obs.groupby(classes, observed=True).ngroup().to_numpy(), Judge(x)
    for preset in ("classic", "atlas"):
        run = cellsne.run(counts, out, preset=preset, schedule="classic", until="embed", **settings)
        y = run.map.positions
        kept = judge.neighbors_kept(y), class_neighbors_kept(x, y, labels)
        yield preset, *kept, judge.rank_correlation(y)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="+", choices=["approximations", "search", "atlas", "cytometry"]
    )
    parser.add_argument("--cells", type=int, default=1_000_000)
    args = parser.parse_args()
    if "approximations" in args.cases:
        header = "Fashion-MNIST", "optimiser, s", *COLUMNS
        print_table("Approximations", header, approximations("fashion"))
    if "search" in args.cases:
        header = "input", "a tenth, s", "all, s", "ratio", "recall, a tenth", "recall, all"
        print_table("Growth", header, growth(args.cells))
    header = "preset", "10 nearest kept", "10 nearest classes kept", "rank"
    if "atlas" in args.cases:
        print_table("Presets, simulated", header, presets(atlas(args.cells), ["cell_type"]))
    if "cytometry" in args.cases:
        events = SHARED_DATA / "counts" / "cytometry_multicenter.h5ad"
        rows = presets(events, ["sample", "label"], transform="arcsinh")
        print_table("Presets, cytometry", header, rows)


if __name__ == "__main__":
    main()
