"""How much of the data a map keeps. Large inputs are scored on a sample, against all cells."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from cellsne.core.groups import Groups
from cellsne.core.stored_names import stored_as
from cellsne.kernels.ranks import count_nearer
from cellsne.neighbors import nearest

NEIGHBORS = 10
SAMPLED_PAIRS = 50_000
_MIDDLE_AMONG, _MIDDLE_SCORED = 10_000, 500


@dataclass(frozen=True, kw_only=True)
class Measures:
    """Each is 1 at best. None stands for a measure that so few cells or groups do not define."""

    neighbors_kept: float = stored_as("neighbours_kept")
    trustworthiness: float | None
    distance_correlation: float | None
    class_neighbors_kept: float | None = stored_as("class_neighbours_kept")


def measure(
    x: np.ndarray, maps: Sequence[np.ndarray], groups: Groups, threads: int = 1
) -> list[Measures]:
    """Score several maps of the rows of `x`, on the same cells and in one pass over `x`."""
    cells = sample_cells(len(x))
    k = max(1, min(NEIGHBORS, (len(x) - 1) // 2))
    on_maps = [neighbors_of(cells, positions, k, threads)[0] for positions in maps]
    ranks = ranks_in(x, cells, np.hstack(on_maps), threads)
    pairs = _sample_pairs(len(x))
    in_data = _distance_ranks(x, pairs)
    class_means = groups.means(x)
    return [
        Measures(
            neighbors_kept=float((rank <= k).mean()),
            trustworthiness=_trustworthiness(rank, len(x)),
            distance_correlation=correlation(in_data, _distance_ranks(positions, pairs)),
            class_neighbors_kept=_class_neighbors_kept(class_means, groups.means(positions)),
        )
        for positions, rank in zip(maps, np.hsplit(ranks, len(maps)), strict=True)
    ]


def middle_scale_kept(x: np.ndarray, maps: Sequence[np.ndarray]) -> np.ndarray:
    """For each map, the share kept of a cell's nearest 1%, on a sample.

    It falls when a cluster is broken into pieces, which the KL and the nearest ten do not show.
    """
    rng = np.random.default_rng(0)
    among = rng.choice(len(x), min(len(x), _MIDDLE_AMONG), replace=False)
    cells, k = np.arange(min(len(among), _MIDDLE_SCORED)), max(1, len(among) // 100)
    truth = neighbors_of(cells, x[among], k)[0]
    found = (np.sort(np.hstack([truth, neighbors_of(cells, y[among], k)[0]])) for y in maps)
    return np.array([(both[:, 1:] == both[:, :-1]).sum() / truth.size for both in found])


def sample_cells(cells: int) -> np.ndarray:
    """Each is compared with all cells, so large inputs get fewer."""
    size = min(cells, 1000) if cells <= 50_000 else 500
    return np.sort(np.random.default_rng(0).choice(cells, size, replace=False))


def neighbors_of(
    cells: np.ndarray, positions: np.ndarray, k: int, threads: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Indices and distances of the `k` nearest other cells, nearest first."""
    positions = np.ascontiguousarray(positions, np.float32)
    found, distances = nearest(positions, positions[cells], k + 1, threads=threads)
    # Among coincident cells, a cell need not be its own first neighbour, or be listed at all.
    others = np.argsort(found == cells[:, None], axis=1, kind="stable")[:, :k]
    return np.take_along_axis(found, others, 1), np.take_along_axis(distances, others, 1)


def ranks_in(x: np.ndarray, cells: np.ndarray, others: np.ndarray, threads: int = 1) -> np.ndarray:
    """The rank of `others` (cells, m) among each cell's neighbours; ties share the best rank."""
    x = np.ascontiguousarray(x, np.float32)
    limits = np.zeros(others.shape, np.float32)
    for feature in x.T:
        limits += np.square(feature[others] - feature[cells, None])
    with ThreadPoolExecutor(threads) as pool:
        parts = np.array_split(x, threads)
        nearer = sum(pool.map(lambda part: count_nearer(part, x[cells], limits), parts))
    # The cell itself is nearer than any other, which makes the count a rank from 1.
    return np.maximum(nearer, 1)


def principal_plane(x: np.ndarray, dims: int) -> np.ndarray:
    """The rows of `x` on their first principal components: the linear map to compare with."""
    sample = x[:: max(1, len(x) // 20_000)].astype(np.float64)
    sample -= sample.mean(axis=0)
    axes = np.linalg.eigh(sample.T @ sample)[1][:, ::-1][:, :dims]
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])
    return x @ axes.astype(np.float32)


def correlation(a: np.ndarray, b: np.ndarray) -> float | None:
    a, b = a - a.mean(), b - b.mean()
    spread = np.sqrt((a * a).sum() * (b * b).sum())
    return float((a * b).sum() / spread) if spread > 0 else None


def average_ranks(values: np.ndarray) -> np.ndarray:
    _, level, ties = np.unique(values, return_inverse=True, return_counts=True)
    return (ties.cumsum() - (ties - 1) / 2)[level]


def ranks_among(rising: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The `average_ranks` that a few `values` have among all, which are sorted."""
    return (rising.searchsorted(values, "left") + rising.searchsorted(values, "right") + 1) / 2


def _trustworthiness(ranks: np.ndarray, cells: int) -> float | None:
    """1 less the scaled excess rank of the false neighbours, as scikit-learn defines it."""
    k = ranks.shape[1]
    worst = (2 * cells - 3 * k - 1) / 2
    return float(1 - np.maximum(ranks - k, 0).mean() / worst) if worst > 0 else None


def _sample_pairs(cells: int) -> tuple[np.ndarray, ...]:
    if cells * (cells - 1) // 2 <= SAMPLED_PAIRS:
        return np.triu_indices(cells, 1)
    rng = np.random.default_rng(0)
    first = rng.integers(cells, size=SAMPLED_PAIRS)
    return first, (first + rng.integers(1, cells, size=SAMPLED_PAIRS)) % cells


def _distance_ranks(x: np.ndarray, pairs: tuple[np.ndarray, ...]) -> np.ndarray:
    pieces = zip(*(np.array_split(side, 16) for side in pairs), strict=True)
    return average_ranks(np.concatenate([np.square(x[a] - x[b]).sum(axis=1) for a, b in pieces]))


def _class_neighbors_kept(in_data: np.ndarray, on_map: np.ndarray) -> float | None:
    """The share of each class mean's nearest class means that the map keeps."""
    classes = np.arange(len(in_data))
    if len(classes) < 3:
        return None
    k = min(NEIGHBORS, len(classes) // 3)
    return float((ranks_in(in_data, classes, neighbors_of(classes, on_map, k)[0]) <= k).mean())
