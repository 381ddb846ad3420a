"""New cells on a finished UMAP, which does not move."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cellsne.embedding.umap.descent import Descent, as_column
from cellsne.kernels.umap.descent import settle
from cellsne.kernels.vector.simd import LANES

_EPOCHS = 100
_CELLS_PER_TASK = 512


def place(
    neighbors: np.ndarray, weights: np.ndarray, layout: np.ndarray, how: Descent, threads: int = 1
) -> np.ndarray:
    """Positions for cells with these (cells, k) neighbours in `layout`, and their memberships.

    As in umap-learn, each starts at the weighted mean of its neighbours and descends for a third of
    the epochs at a quarter of the rate. An index of -1 pads, and has no weight.
    """
    reference, dims = as_column(layout), layout.shape[1]
    epochs = _EPOCHS if how.n_epochs is None else how.n_epochs // 3
    pace = epochs, np.float32(how.learning_rate / 4), how.stream(15)

    def side_by_side(values: np.ndarray, kind: type) -> np.ndarray:
        padded = np.pad(values, ((0, -len(values) % LANES), (0, 0)))
        return np.ascontiguousarray(padded.reshape(-1, LANES, values.shape[1]).swapaxes(1, 2), kind)

    def place_some(first: int) -> np.ndarray:
        rows = slice(first, first + _CELLS_PER_TASK)
        near, weight = neighbors[rows].clip(0), weights[rows]
        share = weight / weight.sum(axis=1, keepdims=True, dtype=np.float64)
        moved = as_column((share[:, :, None] * layout[near]).sum(axis=1))
        edges = side_by_side(near, np.uint32), side_by_side(weight, np.float32)
        settle(moved, *edges, reference, how.forces, *pace)
        return moved["value"][: len(near), :dims]

    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(place_some, range(0, len(neighbors), _CELLS_PER_TASK))))
