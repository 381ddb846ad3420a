"""Any other metric, through pynndescent."""

import logging
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np

from cellsne.errors import InputError
from cellsne.kernels._cache import cache_folder
from cellsne.neighbors.blocked import RECALL_SAMPLE

# Its graph depends on its thread count, so the count is fixed.
THREADS = 1
# Numba's fallback threading layer aborts when two threads enter parallel code.
_ONE_AT_A_TIME = threading.Lock()


def _library() -> Any:
    try:
        import pynndescent
    except RuntimeError:  # it found no writable folder for Numba's cache
        numba.config.CACHE_DIR = str(cache_folder())  # type: ignore[attr-defined]
        import pynndescent
    return pynndescent


def _measure(metric: str | Callable) -> Callable:
    if callable(metric):
        return metric if hasattr(metric, "py_func") else numba.njit(metric)
    known = _library().distances.named_distances
    if metric not in known:
        raise InputError(
            f'There is no metric "{metric}".', f"Use one of: {', '.join(sorted(known))}."
        )
    return known[metric]


@numba.njit
def _distances_from(x: np.ndarray, row: int, measure: Callable, arguments: tuple) -> np.ndarray:
    distances = np.empty(len(x), np.float32)
    for j in range(len(x)):
        distances[j] = measure(x[row], x[j], *arguments)
    distances[row] = np.inf
    return distances


def search(
    x: np.ndarray,
    k: int,
    metric: str | Callable,
    options: Mapping[str, Any],
    seed: int,
    is_exact: bool,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Indices, distances and measured recall. A row may list itself, and -1 pads."""
    logging.getLogger("cellsne").info("loading pynndescent, which compiles for a minute or so")
    measure, arguments = _measure(metric), tuple(options.values())

    def true_nearest(row: int) -> tuple[np.ndarray, np.ndarray]:
        distances = _distances_from(x, row, measure, arguments)
        chosen = np.argsort(distances, kind="stable")[:k]
        return chosen, distances[chosen]

    if is_exact:
        indices, distances = map(np.array, zip(*map(true_nearest, range(len(x))), strict=True))
        return indices, distances, 1.0
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        # Its warning about missing neighbours says less than the measured recall does.
        warnings.simplefilter("ignore", UserWarning)
        indices, distances = (
            _library()
            .NNDescent(
                x,
                metric=measure if callable(metric) else metric,
                metric_kwds=dict(options),
                n_neighbors=k + 1,
                random_state=seed,
                n_jobs=THREADS,
            )
            .neighbor_graph
        )
    hits = []
    for row in np.random.default_rng([seed, 2]).permutation(len(x))[:RECALL_SAMPLE]:
        true = _distances_from(x, row, measure, arguments)
        found = true[indices[row][indices[row] >= 0]]
        hits.append(min(k, np.sum(found <= np.partition(true, k - 1)[k - 1])))
    return indices, distances, float(np.mean(hits)) / k
