"""One peer's search for every row's neighbours, at its cheapest setting that reaches a recall.

python search_peers.py TOOL ROWS.npy TRUTH.npz RECALL

It prints the seconds, the recall and the setting. Only building and searching at that setting are
timed. It runs in the peers' environment, and so imports nothing of the project's.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np

THREADS = int(os.environ.get("OMP_NUM_THREADS", "1"))


def recall(x: np.ndarray, found: np.ndarray, rows: np.ndarray, bound: np.ndarray, k: int) -> float:
    """Of the neighbours `found` for some rows. By distance, since tied ones are equally good."""
    squared = np.square(x[found].astype(float) - x[rows, None]).sum(axis=2)
    is_true = (squared <= bound[:, None] * (1 + 1e-5)) & (found != rows[:, None]) & (found >= 0)
    return float(np.minimum(is_true.sum(axis=1), k).mean() / k)


def efforts(first: int) -> Iterator[int]:
    return iter(dict.fromkeys(round(first * 1.15**step) for step in range(40)))


def faiss_ivf(x: np.ndarray, k: int) -> tuple[Callable, Iterator[int], str]:
    import faiss

    index = faiss.index_factory(x.shape[1], f"IVF{round(2 * len(x) ** 0.5)},Flat")
    index.train(x)
    index.add(x)

    def query(rows: np.ndarray, effort: int) -> np.ndarray:
        index.nprobe = effort
        return index.search(rows, k + 1)[1]

    return query, efforts(2), "IVF, nprobe"


def hnswlib(x: np.ndarray, k: int) -> tuple[Callable, Iterator[int], str]:
    from hnswlib import Index

    index = Index("l2", x.shape[1])
    index.init_index(len(x), M=16, ef_construction=100)
    index.add_items(x, num_threads=THREADS)

    def query(rows: np.ndarray, effort: int) -> np.ndarray:
        index.set_ef(effort)
        return index.knn_query(rows, k + 1, num_threads=THREADS)[0].astype(np.int64)

    return query, efforts(k + 1), "M 16, ef"


def pynndescent(x: np.ndarray, k: int, effort: int) -> np.ndarray:
    from pynndescent import NNDescent

    options = {"n_iters": effort, "max_candidates": 30, "n_trees": 8, "random_state": 0}
    return NNDescent(x, n_neighbors=k + 1, n_jobs=THREADS, **options).neighbor_graph[0]


def pipnn(x: np.ndarray, k: int, effort: int) -> np.ndarray:
    from pipnn import self_knn_graph

    return self_knn_graph(x, k, beam_L=effort, n_jobs=THREADS)[0].astype(np.int64)


def main(tool: str, source: str, truth_file: str, wanted: str) -> None:
    x, truth = np.load(source), np.load(truth_file)
    rows, k = truth["rows"], int(truth["k"])

    def judge(found: np.ndarray) -> float:
        return recall(x, found, rows, truth["bound"], k)

    if build := {"faiss": faiss_ivf, "hnswlib": hnswlib}.get(tool):
        began = time.perf_counter()
        query, ladder, name = build(x, k)
        seconds = time.perf_counter() - began
        effort = next(each for each in ladder if judge(query(x[rows], each)) >= float(wanted))
        began = time.perf_counter()
        found = query(x, effort)
        seconds += time.perf_counter() - began
    else:
        search, settings, name = {
            "pynndescent": (pynndescent, [1, 2, 3, 4, 6, 10], "n_iters"),
            "PiPNN": (pipnn, [k + 1, 128, 192, 320], "beam_L"),
        }[tool]
        search(x[:5000], k, settings[0])
        for effort in settings:
            began = time.perf_counter()
            found = search(x, k, effort)
            seconds = time.perf_counter() - began
            if judge(found[rows]) >= float(wanted):
                break
    print(f"\n{seconds} {judge(found[rows])} {name} {effort}")


if __name__ == "__main__":
    main(*sys.argv[1:])
