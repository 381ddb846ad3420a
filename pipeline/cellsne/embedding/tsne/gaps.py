"""Closes the empty space of a converged map.

The KL hardly depends on how far apart two islands are, so that freedom goes to the picture. The
islands are drawn towards the middle, each as a rigid body, until the picture is full enough.
"""

import math
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cellsne.embedding.tsne.islands import SAMPLED_CELLS, Tiling, find_islands
from cellsne.kernels.tsne.packing import Islands, push_apart

GRID = 64
# The fill at which closing stops. Closed further, a map loses the order of its distances.
_ENOUGH = {2: 0.24, 3: 0.21}
# Few cells cannot fill so many tiles. They stop at the fill that this share of the picture gives.
_ENOUGH_AREA = 0.28
# Up to this fill the picture comes first. Beyond it the KL may rise only by this share.
_LEAST_FILL, _MOST_KL_RISE = 0.205, 0.015
# A smaller gain in fill is not worth moving the map for.
_LEAST_GAIN = 1.03
_SHRINK, _MOST_ROUNDS = 0.025, 600
# An island's margin, in tiles: the least, the most, and its growth with the root of the tiles.
_LEAST_MARGIN, _MOST_MARGIN, _MARGIN_BY_SIZE = 0.8, 2.0, 0.2
# In the map's units. Nearer than twice this, the kernel would count two islands as neighbours.
_KERNEL_MARGIN = 1.5
_MOST_OVERLAP = 0.3
# Closing ends when so many rounds have not made the map narrower by one round's worth.
_PATIENCE = 12
# A map is turned only if that makes its square this much smaller.
_WORTH_TURNING = 0.95
# Tangents of half the angles from about -45° to 45°. Sines would round differently on some CPUs.
_HALF_TANGENTS = np.arange(-10, 11) / 24


class _Arrangement(NamedTuple):
    shifts: np.ndarray  # (islands, dims)
    turn: float  # the tangent of half the angle
    fill: float


def fill(positions: np.ndarray) -> float:
    """The share of a 64 × 64 grid, over the square that holds the map, that has a cell in it.

    For a 3-D map it is the mean of the views along the three axes.
    """
    axes = [axis - axis.min() for axis in positions.T]
    shares = []
    for x, y in combinations(axes, 2):
        scale = (GRID - 1e-6) / (float(max(x.max(), y.max())) or 1)
        across, up = (np.minimum(axis * scale, GRID - 1).astype(np.int32) for axis in (x, y))
        shares.append(np.count_nonzero(np.bincount(across * GRID + up)) / GRID**2)
    return sum(shares) / len(shares)


def close_gaps(
    positions: np.ndarray, kl_of: Callable[[np.ndarray], float], may_turn: bool = True
) -> np.ndarray:
    """The 2-D or 3-D map with less empty space, or the same array if it is full enough.

    `kl_of` gives the KL divergence of a map. A long 2-D map is also turned towards the diagonal.
    """
    stride, wanted = len(positions) // SAMPLED_CELLS + 1, _wanted_fill(*positions.shape)
    if (at_first := fill(positions)) >= wanted:
        return positions
    tiling = find_islands(positions)
    island = tiling.island.astype(np.int32)[tiling.tile]
    # The tiles' means bring the outermost cells into the sample.
    sample = np.vstack([positions[::stride], tiling.mean]) if stride > 1 else positions
    owner = np.r_[island[::stride], tiling.island] if stride > 1 else island

    path: list[_Arrangement] = []
    for shifts in _contract(tiling):
        turn = _best_turn(tiling.mean + shifts[tiling.island]) if may_turn else 0
        reached = fill(_turned(sample + shifts[owner], turn))
        if not path or reached > path[-1].fill:
            path.append(_Arrangement(shifts, turn, reached))
        if reached >= wanted:
            break

    def arranged(step: int) -> np.ndarray:
        shifts, turn, _ = path[step]
        moved = _turned(positions + shifts.astype(np.float32)[island], turn)
        return moved - moved.mean(axis=0, dtype=np.float64).astype(np.float32)

    # The KL rises along the path, so bisection finds the last step that it allows.
    least = wanted * _LEAST_FILL / _ENOUGH[positions.shape[1]]
    low = next((at for at, each in enumerate(path) if each.fill >= least), len(path) - 1)
    high = tried = len(path) - 1
    limit = (1 + _MOST_KL_RISE) * kl_of(positions) if low < high else math.inf
    while low < high:
        low, high = (tried, high) if kl_of(arranged(tried)) <= limit else (low, tried - 1)
        tried = (low + high + 1) // 2
    closed = arranged(low)
    return closed if fill(closed) > _LEAST_GAIN * at_first else positions


def _wanted_fill(cells: int, dims: int) -> float:
    tiles = _ENOUGH_AREA * GRID**2
    return min(_ENOUGH[dims], round(_ENOUGH_AREA * (1 - math.exp(-cells / tiles)), 4))


def _as_bodies(tiling: Tiling) -> Islands:
    order, tiles = np.argsort(tiling.island, kind="stable"), np.bincount(tiling.island)
    points, first = tiling.mean[order], np.append(0, np.cumsum(tiles))
    center = np.add.reduceat(points, first[:-1]) / tiles[:, None]
    squared = np.square(points - np.repeat(center, tiles, axis=0)).sum(axis=1)
    margin = np.clip(_MARGIN_BY_SIZE * np.sqrt(tiles), _LEAST_MARGIN, _MOST_MARGIN) * tiling.side
    radius = np.sqrt(np.maximum.reduceat(squared, first[:-1]))
    return Islands(
        points, first, center, radius, np.maximum(margin, _KERNEL_MARGIN), 1 / np.sqrt(tiles)
    )


def _contract(tiling: Tiling) -> Iterator[np.ndarray]:
    """The islands' shifts: none at first, and then after each round, until they are packed."""
    islands = _as_bodies(tiling)
    shifts, widths = np.zeros_like(islands.center), []
    yield shifts
    # Only a large island near another could pass through its margin in one round.
    shrink = min(_SHRINK, _LEAST_MARGIN * tiling.side / max(islands.radius.max(), tiling.side))
    for _ in range(_MOST_ROUNDS if len(shifts) > 1 else 0):
        centers = islands.center + shifts
        shifts = shifts - shrink * (centers - centers.mean(axis=0))
        if push_apart(islands, shifts, tiling.side) > _MOST_OVERLAP:
            return
        yield shifts
        widths.append(np.ptp(islands.center + shifts, axis=0).sum())
        if len(widths) > _PATIENCE and widths[-1] > (1 - shrink) * widths[-1 - _PATIENCE]:
            return


def _turned(positions: np.ndarray, turn: float) -> np.ndarray:
    if not turn:
        return positions
    return np.column_stack(_turned_axes(positions[:, 0], positions[:, 1], turn))


def _turned_axes(
    x: np.ndarray, y: np.ndarray, turn: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    cosine, sine = (1 - turn * turn) / (1 + turn * turn), 2 * turn / (1 + turn * turn)
    return cosine * x - sine * y, sine * x + cosine * y


def _best_turn(points: np.ndarray) -> float:
    """The turn that fits a 2-D map into the smallest square."""
    if points.shape[1] != 2:
        return 0
    x, y = _turned_axes(points[:, 0], points[:, 1], _HALF_TANGENTS[:, None])
    sides = np.maximum(np.ptp(x, axis=1), np.ptp(y, axis=1))
    is_worth = sides.min() < _WORTH_TURNING * sides[len(sides) // 2]
    return float(_HALF_TANGENTS[sides.argmin()]) if is_worth else 0
