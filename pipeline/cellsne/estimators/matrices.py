"""Maps of what estimators are given: dense or sparse rows, a distance matrix, or a graph."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.decomposition import TruncatedSVD

from cellsne import neighbors as knn
from cellsne.core.blocks import InMemory
from cellsne.embedding.tsne import plan
from cellsne.embedding.tsne.fit import Fit, as_rows, fit_map
from cellsne.errors import InputError, warn
from cellsne.neighbors.queries import Metric, Neighbors, smallest_in_rows
from cellsne.settings.mapping import MapSettings

# The types that estimators take as they are. Others become the first.
FLOATS = (np.float32, np.float64)

# Up to this many rows, brute force ends before pynndescent has compiled.
MOST_BRUTE_FORCE_ROWS = 5000
# Weights that are nearly even make the most of a graph with few neighbours.
PERPLEXITY_A_NEIGHBOR = 0.8
_START_COMPONENTS = 10


def map_rows(x: Any, settings: MapSettings, metric: Metric, **options: Any) -> Fit:
    """`options` are those of `fit_map`. Rows that are still sparse are searched by brute force."""
    cells = x.shape[0]
    exact = settings.neighbors_method == "exact" or settings.method == "exact"
    small = settings.neighbors_method == "auto" and cells <= MOST_BRUTE_FORCE_ROWS
    if not _needs_brute_force(x, metric, exact or small):
        return fit_map(x, settings, metric=metric.measure, metric_params=metric.options, **options)
    neighbors = metric.brute_force(x, None, _count(settings, cells))
    return fit_map(start_rows(x, settings.seed), settings, neighbors=neighbors, **options)


def start_rows(x: Any, seed: int) -> np.ndarray:
    """Dense rows to take a start from: of a sparse matrix, its first components."""
    if not sparse.issparse(x):
        return x
    return TruncatedSVD(min(_START_COMPONENTS, x.shape[1]), random_state=seed).fit_transform(x)


def nearest_others(
    x: Any, k: int, metric: Metric, seed: int, threads: int, given: Neighbors | None = None
) -> Neighbors:
    """Each row's `k` nearest other rows, nearest first; -1 pads. `given` spares the search."""
    runner, cells = InMemory(threads), x.shape[0]
    if given is None and metric.measure == "precomputed":
        _require_square(x)
        given = smallest_in_rows(_without_diagonal(x) if sparse.issparse(x) else x, k + 1)
    elif given is None and _needs_brute_force(x, metric, cells <= MOST_BRUTE_FORCE_ROWS):
        given = metric.brute_force(x, None, k)
    if given is not None:
        return knn.adopt(runner, *given, k).nearest(threads=threads)
    options: dict[str, Any] = {"metric": metric.measure, "metric_params": metric.options}
    rows = as_rows(x, metric.measure)
    return knn.search(runner, rows, cells, k, seed=seed, **options).nearest(threads=threads)


def _needs_brute_force(x: Any, metric: Metric, prefers_exact: bool) -> bool:
    slow_metric = not metric.is_fast() and metric.suits_scikit_learn()
    return sparse.issparse(x) or (slow_metric and (prefers_exact or callable(metric.measure)))


def map_distances(
    distances: Any, settings: MapSettings, rows: np.ndarray | None = None, **options: Any
) -> Fit:
    """A map from a square matrix or a sparse graph. `rows`, if there are any, give the start."""
    cells = distances.shape[0]
    _require_square(distances)
    if sparse.issparse(distances):
        if settings.method == "exact":
            raise InputError("The exact method needs all distances.", "Give a dense matrix.")
        distances = _without_diagonal(distances)
        settings = _fitted_to_graph(settings, distances)
    # One more than is needed, since a dense matrix has each cell's distance to itself.
    neighbors = smallest_in_rows(distances, _count(settings, cells) + 1)
    return fit_map(rows, settings, neighbors=neighbors, **options)


def _require_square(distances: Any) -> None:
    if distances.shape[0] != distances.shape[1]:
        raise InputError(
            f"A matrix of distances must be square, and this one has shape {distances.shape}.",
            'For rows of features, do not use metric="precomputed".',
        )


def _count(settings: MapSettings, cells: int) -> int:
    return plan.neighbor_count(settings, cells, plan.perplexities(settings, cells, quiet=True))


def _without_diagonal(graph: Any) -> sparse.csr_array:
    """Stored zeros elsewhere stay: they are the distances between identical cells."""
    edges = sparse.coo_array(graph)
    other = edges.row != edges.col
    return sparse.csr_array((edges.data[other], (edges.row[other], edges.col[other])), edges.shape)


def _fitted_to_graph(settings: MapSettings, graph: sparse.csr_array) -> MapSettings:
    """Lower the default perplexity to what the graph carries; refuse a typed one beyond that."""
    held, cells = int(np.median(np.diff(graph.indptr))), graph.shape[0]
    wanted, perplexity = (
        _count(settings, cells),
        max(plan.perplexities(settings, cells, quiet=True)),
    )
    # Scanpy counts the cell itself, so a graph made for the purpose may hold one less.
    if held >= wanted - 1:
        return settings
    cause = f"The graph holds {held} neighbours a cell, too few for perplexity {perplexity:g}"
    remedy = f"Compute it again with n_neighbors={wanted + 1}, or lower the perplexity."
    if held < 2 or (settings.perplexity is not None and perplexity >= held):
        raise InputError(f"{cause}.", remedy)
    if settings.perplexity is None and perplexity > PERPLEXITY_A_NEIGHBOR * held:
        warn(f"{cause}, so {PERPLEXITY_A_NEIGHBOR * held:.3g} is used. {remedy}")
        return replace(settings, perplexity=PERPLEXITY_A_NEIGHBOR * held)
    warn(f"{cause} to be exact: far neighbours are missing. {remedy}")
    return settings
