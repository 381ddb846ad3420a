"""P from a sample of each cell's edges.

An edge is one 64-bit key: its row, its column, and the upper half of its float32 weight. Sorting
the keys therefore sorts the matrix. The larger field holds the index that is not within a block.
"""

import numpy as np

from cellsne.kernels._jit import inline_kernel, lean_kernel
from cellsne.kernels.tsne.edges import uniform
from cellsne.kernels.vector.algebra import log
from cellsne.kernels.vector.memory import read_lanes
from cellsne.kernels.vector.simd import LANES, first_lanes, if_less, total

WEIGHT_BITS, LOCAL_BITS, GLOBAL_BITS = 15, 20, 29
_WEIGHT, _LOCAL, _GLOBAL = ((1 << bits) - 1 for bits in (WEIGHT_BITS, LOCAL_BITS, GLOBAL_BITS))


@lean_kernel
def sample(
    first_row: int,
    neighbors: np.ndarray,
    weights: np.ndarray,
    floor: np.float32,
    forward: np.ndarray,
    backward: np.ndarray,
) -> int:
    """Keeps an edge under `floor` with probability weight / floor. Returns how many are kept.

    `forward` gets them as (own row in the block, neighbour), and `backward` as the reverse.
    """
    kept, bits = np.uint64(0), weights.view(np.int32)
    for r in range(np.uint64(len(neighbors))):
        for e in range(np.uint64(neighbors.shape[1])):
            row, j, half = np.int64(r), np.int64(neighbors[r, e]), (bits[r, e] + 0x8000) >> 16
            forward[kept] = (row << GLOBAL_BITS | j) << WEIGHT_BITS | half
            backward[kept] = (j << LOCAL_BITS | row) << WEIGHT_BITS | half
            kept += np.uint64(weights[r, e] > floor * uniform(first_row + row, j))
    return int(kept)


@lean_kernel
def receive(backward: np.ndarray, sender_row: int, first_row: int, forward: np.ndarray) -> None:
    """Writes another block's reversed edges as the receiving block's own."""
    for n in range(len(backward)):
        key = backward[n]
        row = np.int64(key >> np.uint64(LOCAL_BITS + WEIGHT_BITS)) - first_row
        column = sender_row + (np.int64(key) >> WEIGHT_BITS & _LOCAL)
        forward[n] = (row << GLOBAL_BITS | column) << WEIGHT_BITS | np.int64(key) & _WEIGHT


@inline_kernel
def _weight_of(key: np.uint64) -> np.float32:
    return np.int32((np.int64(key) & _WEIGHT) << 16).view(np.float32)


@lean_kernel
def merge(
    keys: np.ndarray,
    floor: np.float32,
    lengths: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    mutual: np.ndarray,
) -> tuple[int, int]:
    """Sorted keys as CSR, each raised to `floor`, with the two directions of a pair added.

    `mutual` (2, edges) gets the unraised weights of such pairs. Returns the numbers of both.
    """
    edges, pairs, last, before = np.int64(0), np.uint64(0), np.uint64(2**63), np.float32(0)
    summed = np.float32(0)
    for n in range(len(keys)):
        place, weight = keys[n] >> np.uint64(WEIGHT_BITS), _weight_of(keys[n])
        is_new = place != last
        summed = max(weight, floor) + (np.float32(0) if is_new else summed)
        edges += is_new
        at = np.uint64(edges - 1)
        indices[at], weights[at] = np.int64(place) & _GLOBAL, summed
        lengths[place >> np.uint64(GLOBAL_BITS)] += is_new
        mutual[0, pairs], mutual[1, pairs] = before, weight
        pairs += np.uint64(not is_new)
        last, before = place, weight
    return int(edges), int(pairs)


@lean_kernel
def mutual_excess(a: np.ndarray, b: np.ndarray, count: int, floor: np.float32) -> float:
    """Σ (a + b) log(a + b) - a log a - b log b over all mutual pairs, from those sampled.

    Each is divided by the chance that both its directions were kept.
    """
    summed = 0.0
    for n in range(0, count, LANES):
        x, y = read_lanes(a, n) + 1e-30, read_lanes(b, n) + 1e-30
        gain = x * log(1 + y / x) + y * log(1 + x / y)
        chance = if_less(x, floor, x / floor, 1) * if_less(y, floor, y / floor, 1)
        summed += total(first_lanes(gain / chance, count - n))
    return summed
