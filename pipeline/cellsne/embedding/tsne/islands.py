"""A map's islands: the sets of cells that no empty space divides."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from cellsne.kernels.tsne.packing import components
from cellsne.neighbors import nearest

SAMPLED_CELLS = 20_000
# The grid is as fine as gives this many tiles with cells in them, or else so many cells to a tile.
_TILES, _CELLS_A_TILE = 1000, 4
# In the map's units, in which the kernel's width is 1.
_SMALLEST_TILE = 0.5
_MOST_TILES_ACROSS = 2**20
# Tiles are joined if their cells' means lie within this many sides.
_LINK, _MOST_LINKS = 1.6, 20
# A tile with under this share of the usual count holds strays, which join no two islands.
_SPARSE = 0.03
_MOST_TILES_OF_STRAYS = 4


class Tiling(NamedTuple):
    """The tiles of a square grid that have cells in them."""

    side: float
    tile: np.ndarray  # of each cell
    mean: np.ndarray  # (tiles, dims): of each tile's cells
    island: np.ndarray  # of each tile


def find_islands(positions: np.ndarray, tiles: int = _TILES) -> Tiling:
    """The grid follows the islands' own size, so they are found however far apart they lie."""
    side = _tile_side(positions, tiles)
    keys = _keys(positions, side)
    tile = pd.factorize(keys, sort=True, size_hint=tiles)[0]
    del keys
    counts = np.bincount(tile)
    mean = np.column_stack([np.bincount(tile, axis) for axis in positions.T]) / counts[:, None]
    places = mean.astype(np.float32)
    near, apart = nearest(places, places, min(_MOST_LINKS, len(mean)))
    a, b = np.nonzero(apart <= _LINK * side)[0], near[apart <= _LINK * side].astype(np.int64)
    is_dense = counts >= _SPARSE * np.median(counts[tile[:: len(tile) // SAMPLED_CELLS + 1]])

    # Strays on a shore go with their island, and a few others with one another.
    closest, distance = (each[:, 0] for each in nearest(places[is_dense], places, 1))
    is_adrift = distance > _LINK * side
    shore = np.flatnonzero(~is_adrift)
    adrift = is_adrift[a] & is_adrift[b]
    raft = components(a[adrift], b[adrift], len(mean))
    joined = (is_dense[a] & is_dense[b]) | (
        adrift & (np.bincount(raft)[raft[a]] <= _MOST_TILES_OF_STRAYS)
    )
    a, b = np.r_[a[joined], shore], np.r_[b[joined], np.flatnonzero(is_dense)[closest[shore]]]
    return Tiling(side, tile, mean, components(a, b, len(mean)))


def _keys(positions: np.ndarray, side: float) -> np.ndarray:
    keys = np.zeros(len(positions), np.int64)
    for axis in positions.T:
        keys = keys * 2 * _MOST_TILES_ACROSS + ((axis - np.float64(axis.min())) / side).astype(
            np.int64
        )
    return keys


def _tile_side(positions: np.ndarray, tiles: int) -> float:
    sample = positions[:: len(positions) // SAMPLED_CELLS + 1]
    wanted, width = min(tiles, len(sample) / _CELLS_A_TILE), float(np.ptp(positions))
    smallest = max(_SMALLEST_TILE, width / _MOST_TILES_ACROSS)
    side = max(width / 64, smallest)
    for _ in range(8):
        excess = len(np.unique(_keys(sample, side))) / wanted
        if 0.9 < excess < 1.1:
            break
        side = max(side * math.sqrt(excess), smallest)
    return side
