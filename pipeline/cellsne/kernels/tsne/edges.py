"""P laid out for attraction: sixteen rows side by side, each lane following its own edges.

Rows are sorted by length within windows, so the rows of a bundle need little padding, while cells
that are close in memory stay close.
"""

from typing import NamedTuple

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels.vector.simd import LANES

WINDOW = 512


class Edges(NamedTuple):
    row: np.ndarray  # sixteen for each bundle; rows past the last cell have no edges
    start: np.ndarray  # each bundle's range in the two arrays below
    stop: np.ndarray
    neighbor: np.ndarray
    weight: np.ndarray  # cells × p; float32, or its upper half as uint16


def bundle(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of a block's rows, and the bounds of its bundles' edges."""
    order = np.lexsort((-lengths, np.arange(len(lengths)) // WINDOW))
    return order, np.append(0, np.cumsum(LANES * lengths[order[::LANES]]))


def upper_halves(weights: np.ndarray) -> np.ndarray:
    """Rounded to 8 significant bits, at most 0.4% off, for a quarter less memory traffic."""
    return ((weights.view(np.uint32) + 0x8000) >> 16).astype(np.uint16)


@inline_kernel
def uniform(i: int, j: int) -> np.float32:
    """A number in [0, 1) that is fixed for an ordered pair."""
    mixed = (np.uint64(i) << np.uint64(32)) | np.uint64(j)
    for _ in range(2):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return np.float32(np.int32(mixed >> np.uint64(40))) * np.float32(2.0**-24)


@lean_kernel
def thin(
    first_row: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    p: np.ndarray,
    cells: np.float32,
    floor: np.float32,
    weights: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Fills `weights` with cells × p, and `lengths` with each row's number of non-zero weights.

    A weight under `floor` is raised to it with probability weight / floor, and is otherwise
    dropped. The graph stays symmetric, and every pair keeps its expected weight.
    """
    for r in range(len(indptr) - 1):
        kept = 0
        for e in range(np.uint64(indptr[r]), np.uint64(indptr[r + 1])):
            weight = p[e] * cells
            i, j = first_row + r, np.int64(indices[e])
            keeps = weight > floor * uniform(min(i, j), max(i, j))
            weights[e] = max(weight, floor) if keeps else np.float32(0)
            kept += keeps
        lengths[r] = kept


@lean_kernel
def interleave(
    first_row: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    edges: Edges,
) -> None:
    """Copies a block's non-zero weights to its `edges`. Padding points a row at itself."""
    rows = len(indptr) - 1
    for place in range(len(edges.row)):
        row, bundle = edges.row[place], place // LANES
        at, stop = np.uint64(edges.start[bundle] + place % LANES), np.uint64(edges.stop[bundle])
        r = row - first_row
        if r < rows:
            for e in range(np.uint64(indptr[r]), np.uint64(indptr[r + 1])):
                if at >= stop:
                    break
                edges.neighbor[at], edges.weight[at] = indices[e], weights[e]
                at += np.uint64(LANES * (weights[e] != 0))
        while at < stop:
            edges.neighbor[at], edges.weight[at] = row, 0
            at += np.uint64(LANES)
