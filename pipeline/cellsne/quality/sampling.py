"""Samples of cells in which small groups are not lost.

Every sample is drawn by the same random numbers, so a smaller one lies mostly within a larger one.
"""

from collections.abc import Iterable

import numpy as np

from cellsne.core.groups import Groups
from cellsne.quality.labels import Column

# Of each small group, about this many cells are shown.
RARE_CELLS = 200


def choose_cells(
    columns: Iterable[Column], cells: int, max_cells: int, required: np.ndarray | None = None
) -> np.ndarray:
    """At most `max_cells` cells, shuffled: an even sample, with extra from small groups."""
    rng = np.random.default_rng(0)
    if cells <= max_cells:
        return rng.permutation(cells)
    # Cells enter in the order of a random number times the size of their smallest group.
    size = _rarity(columns, cells, max_cells)
    if required is not None:
        size[required] = 0
    return rng.permutation(
        np.sort(np.argpartition(rng.random(cells) * size, max_cells)[:max_cells])
    )


def _rarity(columns: Iterable[Column], cells: int, max_cells: int) -> np.ndarray:
    """Sizes are capped where the even sample alone gives a group enough cells."""
    size = np.full(cells, RARE_CELLS * cells / max_cells)
    for groups in columns:
        if isinstance(groups, Groups):
            np.minimum(size, np.append(groups.sizes, np.inf)[groups.codes], out=size)
    return size


def cell_weights(columns: Iterable[Column], cells: int, chosen: np.ndarray) -> np.ndarray:
    """How many cells each chosen one stands for, so that rare groups do not distort shares."""
    if len(chosen) == cells:
        return np.ones(cells, np.float32)
    strata = _rarity(columns, cells, len(chosen)).astype(np.int64)
    own = strata[chosen]
    return (np.bincount(strata)[own] / np.bincount(own)[own]).astype(np.float32)
