"""The groups of the exact search and of version 1 of the blocked one. All cells are held."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cellsne.core.records import OPTIONAL
from cellsne.core.stored_names import stored_as
from cellsne.kernels.vector.simd import LANES
from cellsne.neighbors import kmeans
from cellsne.neighbors.exact import to_tiles
from cellsne.neighbors.graph import Order

_DISTRICT_SIZE = 8192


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


def group_cells(x: np.ndarray, seed: int, threads: int) -> Arranged:
    rng = np.random.default_rng([seed, 0])
    size, districts = kmeans.group_size(len(x)), -(-len(x) // _DISTRICT_SIZE)
    sample = rng.choice(len(x), min(len(x), districts * kmeans.SAMPLED_PER_DISTRICT), replace=False)
    centers = kmeans.chained(kmeans.fit_centers(x[sample], districts, rng))

    def divide(number: int, cells: np.ndarray) -> list[np.ndarray]:
        stream = np.random.default_rng([seed, 1, number])
        return [cells[rows] for rows in kmeans.divide(x[cells], size, stream)]

    with ThreadPoolExecutor(threads) as pool:
        district = kmeans.members_of(kmeans.closest(x, centers, pool))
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
