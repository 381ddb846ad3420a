"""A few rounds of k-means, with the centres in an order that keeps similar ones together."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse

from cellsne.kernels.vector.simd import LANES
from cellsne.neighbors.exact import squared_distances, to_tiles

SAMPLED_PER_DISTRICT = 128
_ROUNDS = 4
_ROWS_PER_BATCH = 2048


def closest(
    x: np.ndarray, centers: np.ndarray, pool: ThreadPoolExecutor | None = None
) -> np.ndarray:
    tiles = to_tiles(centers)

    def batch(start: int) -> np.ndarray:
        return squared_distances(x[start : start + _ROWS_PER_BATCH], tiles).argmin(axis=1)

    return np.concatenate(
        list((pool.map if pool else map)(batch, range(0, len(x), _ROWS_PER_BATCH)))
    )


def fit_centers(x: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    centers = x[rng.choice(len(x), count, replace=False)]
    columns = np.arange(len(x) + 1)
    for _ in range(_ROUNDS):
        label = closest(x, centers)
        members = scipy.sparse.csc_array(
            (np.ones(len(x), np.float32), label, columns), (count, len(x))
        )
        size = np.bincount(label, minlength=count)
        centers[size > 0] = (members @ x)[size > 0] / size[size > 0, None]
    return centers


def chained(centers: np.ndarray) -> np.ndarray:
    """The centres in an order that steps to the nearest one not yet taken."""
    tiles, order = to_tiles(centers), [0]
    taken = np.zeros(len(tiles) * LANES, np.float32)
    while len(order) < len(centers):
        taken[order[-1]] = np.inf
        order.append(int((squared_distances(centers[order[-1]][None], tiles) + taken).argmin()))
    return centers[order]


def members_of(label: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(label.astype(np.min_scalar_type(label.max())), kind="stable")
    return [rows for rows in np.split(order, np.cumsum(np.bincount(label))) if len(rows)]


def group_size(cells: int) -> int:
    """Larger groups for more cells keep the cost of choosing groups below that of reading them."""
    return max(128, math.isqrt(cells) // 3)


def divide(x: np.ndarray, size: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The rows of each group, of about `size` cells."""
    label = closest(x, chained(fit_centers(x, -(-len(x) // size), rng)))
    # Tied cells cannot be told apart, so a crowd of them is simply cut up.
    pieces = (np.array_split(rows, -(-len(rows) // (4 * size))) for rows in members_of(label))
    return [rows for piece in pieces for rows in piece]
