"""Cuts the cells into small groups of similar ones, by k-means on two levels."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse

from cellsne.kernels.simd import LANES
from cellsne.neighbors.exact import squared_distances, to_tiles
from cellsne.neighbors.graph import Order
from cellsne.records import OPTIONAL
from cellsne.stored_names import stored_as

_DISTRICT_SIZE = 8192
_SAMPLED_PER_DISTRICT = 128
_ROUNDS = 4
_ROWS_PER_BATCH = 2048


class Arranged(Order):
    """The cells in search order, as tiles that do not straddle groups, and each group's summary."""

    tiles: np.ndarray
    group_size: np.ndarray
    center: np.ndarray = stored_as("centre")
    variance: np.ndarray
    # The factor that the rows were scaled by.
    scale: np.ndarray = OPTIONAL
    # Of an approximate search: the z-score under which a group is visited, and the rows on which
    # recall is measured, with their true k-th squared distances.
    threshold: np.ndarray = OPTIONAL
    tested_row: np.ndarray = OPTIONAL
    tested_bound: np.ndarray = OPTIONAL


def _closest(
    x: np.ndarray, centers: np.ndarray, pool: ThreadPoolExecutor | None = None
) -> np.ndarray:
    tiles = to_tiles(centers)

    def batch(start: int) -> np.ndarray:
        return squared_distances(x[start : start + _ROWS_PER_BATCH], tiles).argmin(axis=1)

    return np.concatenate(
        list((pool.map if pool else map)(batch, range(0, len(x), _ROWS_PER_BATCH)))
    )


def _centers(x: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    centers = x[rng.choice(len(x), count, replace=False)]
    columns = np.arange(len(x) + 1)
    for _ in range(_ROUNDS):
        label = _closest(x, centers)
        members = scipy.sparse.csc_array(
            (np.ones(len(x), np.float32), label, columns), (count, len(x))
        )
        size = np.bincount(label, minlength=count)
        centers[size > 0] = (members @ x)[size > 0] / size[size > 0, None]
    return centers


def _chained(centers: np.ndarray) -> np.ndarray:
    """The centres in an order that steps to the nearest one not yet taken."""
    tiles, order = to_tiles(centers), [0]
    taken = np.zeros(len(tiles) * LANES, np.float32)
    while len(order) < len(centers):
        taken[order[-1]] = np.inf
        order.append(int((squared_distances(centers[order[-1]][None], tiles) + taken).argmin()))
    return centers[order]


def _members(label: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(label.astype(np.min_scalar_type(label.max())), kind="stable")
    return [rows for rows in np.split(order, np.cumsum(np.bincount(label))) if len(rows)]


def group_cells(x: np.ndarray, seed: int, threads: int) -> Arranged:
    rng = np.random.default_rng([seed, 0])
    # Larger groups for more cells keep the cost of choosing groups below that of reading them.
    size = max(128, math.isqrt(len(x)) // 3)
    districts = -(-len(x) // _DISTRICT_SIZE)
    sample = rng.choice(len(x), min(len(x), districts * _SAMPLED_PER_DISTRICT), replace=False)

    def divide(number: int, cells: np.ndarray) -> list[np.ndarray]:
        own = x[cells]
        stream = np.random.default_rng([seed, 1, number])
        label = _closest(own, _chained(_centers(own, -(-len(own) // size), stream)))
        # Tied cells cannot be told apart, so a crowd of them is simply cut up.
        pieces = (np.array_split(rows, -(-len(rows) // (4 * size))) for rows in _members(label))
        return [cells[rows] for piece in pieces for rows in piece]

    with ThreadPoolExecutor(threads) as pool:
        district = _members(_closest(x, _chained(_centers(x[sample], districts, rng)), pool))
        groups = [g for found in pool.map(divide, range(len(district)), district) for g in found]
    return _describe(x, groups)


def _describe(x: np.ndarray, groups: list[np.ndarray]) -> Arranged:
    sizes = np.array([len(cells) for cells in groups])
    first_tile = np.append(0, np.cumsum(-(-sizes // LANES)))
    tiles = np.empty((first_tile[-1], x.shape[1], LANES), np.float32)
    center = np.empty((len(groups), x.shape[1]), np.float32)
    variance = np.empty(len(groups), np.float32)
    for number, cells in enumerate(groups):
        own = x[cells]
        tiles[first_tile[number] : first_tile[number + 1]] = to_tiles(own)
        center[number] = own.mean(axis=0, dtype=np.float64)
        variance[number] = np.square(own - center[number]).sum() / len(own)
    return Arranged(
        cell=np.concatenate(groups).astype(np.int32),
        tiles=tiles,
        group_size=sizes,
        center=center,
        variance=variance,
    )
