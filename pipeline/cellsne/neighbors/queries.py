"""The neighbours of given rows, for any metric, among dense rows, sparse rows or distances."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.neighbors import VALID_METRICS, NearestNeighbors

from cellsne.errors import InputError
from cellsne.neighbors import metrics
from cellsne.neighbors.exact import nearest, scale_for
from cellsne.neighbors.precision import offset_of, require_resolved, usual_difference

Neighbors = tuple[np.ndarray, np.ndarray]

# A sparse matrix of up to this many values, zeros included, is made dense for the fast search.
MOST_DENSE_VALUES = 2**27
_SLAB_VALUES = 2**22


@dataclass(frozen=True)
class Metric:
    measure: str | Callable
    options: Mapping[str, Any] | None = None

    def suits_scikit_learn(self) -> bool:
        """A function that Numba has compiled is meant for pynndescent."""
        if callable(self.measure):
            return not hasattr(self.measure, "py_func")
        return self.measure in VALID_METRICS["brute"]

    def is_fast(self) -> bool:
        return self.measure in metrics.FAST and not self.options

    def brute_force(self, reference: Any, queries: Any, k: int) -> Neighbors:
        """The nearest rows of `reference`; without queries, to its own rows, self excluded."""
        options = dict(self.options or {})
        power = {"p": options.pop("p", 2)} if self.measure == "minkowski" else {}
        search = NearestNeighbors(
            algorithm="brute", metric=self.measure, metric_params=options or None, **power
        )
        distances, indices = search.fit(reference).kneighbors(queries, k)
        return indices, distances


def densified(x: Any) -> Any:
    return x.toarray() if sparse.issparse(x) and np.prod(x.shape) <= MOST_DENSE_VALUES else x


def nearest_rows(reference: Any, queries: Any, k: int, metric: Metric, threads: int) -> Neighbors:
    """For each query, the nearest `k` rows of the reference, nearest first."""
    if metric.measure == "precomputed":
        return smallest_in_rows(queries, k)
    queries = densified(queries)
    if sparse.issparse(reference) or sparse.issparse(queries) or metric != Metric("euclidean"):
        return metric.brute_force(reference, queries, k)
    if reference.dtype != np.float32 and (offset := offset_of(reference)) is not None:
        reference, queries = reference - offset, queries - offset
    sizes = np.abs(queries).max(axis=1)
    scale = scale_for(reference, queries)
    require_resolved(usual_difference(reference), scale, lambda: int(sizes.argmax()), sizes.max())
    return nearest(reference, queries, k, threads=threads)


def smallest_in_rows(distances: Any, k: int) -> Neighbors:
    """Columns and values of each row's `k` smallest entries, in order. -1 pads a sparse row."""
    lengths = np.diff(distances.indptr) if sparse.issparse(distances) else None
    width = distances.shape[1] if lengths is None else max(lengths.max(), 1)
    step, found = max(_SLAB_VALUES // width, 1), []
    for start in range(0, distances.shape[0], step):
        slab = distances[start : start + step]
        if lengths is None:
            values, columns = slab, np.broadcast_to(np.arange(width), slab.shape)
        else:
            stored = np.arange(width) < lengths[start : start + step, None]
            values, columns = np.full(stored.shape, np.inf), np.full(stored.shape, -1)
            values[stored], columns[stored] = slab.data, slab.indices
        if (values < 0).any():
            raise InputError("Negative values in data: no distance is negative.", "Give distances.")
        order = np.argsort(values, axis=1, kind="stable")[:, :k]
        found.append([np.take_along_axis(table, order, axis=1) for table in (columns, values)])
    indices, values = map(np.concatenate, zip(*found, strict=True))
    return indices, values
