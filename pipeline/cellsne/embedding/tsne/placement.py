"""New cells on a finished map.

Each goes where the attractive part of its t-SNE cost is least. Repulsion is left out: the map's
own cells have already made room for one another, and a cell's place then depends on nothing but
its neighbours in the reference.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cellsne.embedding.tsne.sigma import conditional
from cellsne.errors import InputError
from cellsne.kernels.tsne.placement import settle

NEIGHBORS = 60
# A query this much nearer to one cell than to its other neighbours is that cell, but for rounding.
_SAME_CELL = 1e-4
_QUERIES_PER_TASK = 512
# On a wider map, neighbours lie so far beyond the kernel's width that a query would settle on
# whichever one it starts at. The kernel widens with the map instead.
_WIDEST_SPREAD = 80


def weights(distances: np.ndarray, reference_cells: int) -> np.ndarray:
    """p(j|query) over neighbours that are sorted, nearest first. Infinity pads.

    As in any vote of neighbours, a larger reference affords a wider and so steadier one.
    """
    perplexity = min(math.sqrt(reference_cells) / 2, distances.shape[1] * 2 / 3)
    return conditional(distances, max(1.0, perplexity))


def tail_of(kernel: str, dof: float) -> float:
    """The `dof` to place with. A Gaussian is the Student kernel with infinitely many."""
    return dof if kernel == "student" else math.inf


def require_neighbors(indices: np.ndarray) -> None:
    if (alone := indices[:, 0] < 0).any():
        raise InputError(
            f"Row {alone.argmax()} has no distance to any cell of the map.",
            "Give each new row the distances to its nearest cells.",
        )


def coincident(distances: np.ndarray) -> np.ndarray:
    """Which queries are the same as their nearest cell, but for rounding."""
    farthest = np.where(np.isfinite(distances), distances, 0).max(axis=1)
    return distances[:, 0] <= _SAME_CELL * farthest


def place(
    indices: np.ndarray,
    distances: np.ndarray,
    positions: np.ndarray,
    *,
    dof: float = 1.0,
    threads: int = 1,
) -> np.ndarray:
    """Positions for queries with these neighbours among `positions`, nearest first; -1 pads."""
    require_neighbors(indices)
    near = np.ascontiguousarray(np.where(indices < 0, indices[:, :1], indices), np.int64)
    dims = positions.shape[1]
    padded, placed = np.zeros((len(positions), 3)), np.zeros((len(near), 3))
    unit = max(1.0, float(positions.std(axis=0, dtype=float).max()) / _WIDEST_SPREAD)
    padded[:, :dims] = positions / np.float64(unit)

    def place_some(start: int) -> None:
        rows = slice(start, start + _QUERIES_PER_TASK)
        p = weights(distances[rows], len(positions))
        settle(near[rows], p, padded, float(dof), placed[rows])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(place_some, range(0, len(near), _QUERIES_PER_TASK)))
    known = coincident(distances)
    placed *= unit
    placed[known, :dims] = positions[near[known, 0]]
    return placed[:, :dims].astype(np.float32)
