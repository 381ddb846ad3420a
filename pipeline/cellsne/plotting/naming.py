"""Where a group's name goes: on its cells or right beside them, and clear of other groups.

A group gets no name if it is everywhere mixed with others, or if there is no room.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cellsne.core.groups import Groups
from cellsne.neighbors import nearest
from cellsne.quality.labels import squared_gaps

_CELLS_A_GROUP = 120
_ANGLES = np.radians([90, 270, 0, 180, 45, 135, 315, 225])
_DIRECTIONS = np.c_[np.cos(_ANGLES), np.sin(_ANGLES)]
# Between the middle of a group and the edge of its name, in lines of text.
_GAPS = (0.3, 0.7, 1.2, 2, 3.2, 5, 8)
# A name may cover this share of a group's cells.
_FREE_COVER, _MOST_COVER = 0.1, 0.25
# A cell is among its own if its group makes up this much of its nearest: 0 by chance, 1 for all.
_AROUND, _AMONG_ITS_OWN = 20, 0.6
# A group is named if this share of its cells are.
_LEAST_APART = 0.15
_MOST_GROUPS_SEEN = 200


@dataclass(frozen=True)
class Place:
    group: int
    at: np.ndarray
    # The cell to draw a line to, if the name could be taken for another group's.
    points_to: np.ndarray | None


def place_names(
    flat: np.ndarray, groups: Groups, widths: Mapping[int, float], line: float, frame: np.ndarray
) -> Iterator[Place]:
    """Places names in the order of `widths`, while they fit. Lengths are in the map's units.

    `line` is a name's height, and `frame` (2, 2) holds the lowest and the highest corner.
    """
    shuffled = np.random.default_rng(0).permutation(len(flat))
    by_group = shuffled[np.argsort(groups.codes[shuffled], kind="stable")]
    starts = np.searchsorted(groups.codes[by_group], np.arange(len(groups.names)))
    seen = np.union1d(list(widths), np.argsort(-groups.sizes, kind="stable")[:_MOST_GROUPS_SEEN])
    cells = np.concatenate(
        [by_group[starts[g] :][: min(groups.sizes[g], _CELLS_A_GROUP)] for g in seen]
    )
    points, codes = flat[cells].astype(np.float64), groups.codes[cells]
    share = 1 / np.minimum(groups.sizes, _CELLS_A_GROUP)[codes]
    is_apart = _among_their_own(points, codes, groups.sizes)
    firsts = np.flatnonzero(np.diff(codes, prepend=-1))
    taken = np.empty((0, 4))
    for group, width in widths.items():
        own, half = codes == group, np.array([width, line]) / 2
        if is_apart[own].mean() < _LEAST_APART:
            continue
        middle = _middle(points[own & is_apart])
        steps = [np.zeros((1, 2)), *(_DIRECTIONS * (half + gap * line) for gap in _GAPS)]
        spots = (middle + np.concatenate(steps)).clip(frame[0] + half, frame[1] - half)
        across, up = (np.abs(spots[:, [axis]] - points[:, axis]) for axis in (0, 1))
        outside = np.hypot((across - half[0]).clip(0), (up - half[1]).clip(0))
        hidden = (outside == 0) * share
        # Stray cells do not count as the group being near.
        away = np.quantile(outside[:, own & is_apart], 0.04, axis=1) / line
        misleads = ~(own & is_apart)[np.hypot(across, up).argmin(axis=1)]
        cost = (
            4 * (hidden[:, own].sum(axis=1) - _FREE_COVER).clip(0)
            + 4 * hidden[:, ~own].sum(axis=1)
            + away
            + misleads
            + 0.05 * np.linalg.norm(spots - middle, axis=1) / line
        )
        clashes = (np.abs(spots[:, None] - taken[:, :2]) < half + taken[:, 2:]).all(axis=2)
        cost[clashes.any(axis=1)] = np.inf
        # A lone cell is no cluster to be hidden.
        covered = np.add.reduceat(hidden * (share < 1), firsts, axis=1)
        cost[covered.max(axis=1) > _MOST_COVER] = np.inf
        if np.isfinite(cost[best := cost.argmin()]):
            taken = np.vstack([taken, [*spots[best], *half]])
            needs_line = best > 0 and (misleads[best] or away[best] > 0.6)
            yield Place(group, spots[best], middle if needs_line else None)


def _among_their_own(points: np.ndarray, codes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Which of the sampled cells lie where their group is not mixed with others."""
    places = (points - points.mean(axis=0)).astype(np.float32)
    around = nearest(places, places, min(_AROUND + 1, len(places)))[0][:, 1:]
    # A small group cannot fill a wide neighbourhood.
    is_counted = np.arange(around.shape[1]) < np.maximum(sizes[codes, None] // 2, 1)
    stands_for = np.maximum(sizes / _CELLS_A_GROUP, 1)[codes[around]] * is_counted
    own = (stands_for * (codes[around] == codes[:, None])).sum(axis=1) / stands_for.sum(axis=1)
    chance = sizes[codes] / sizes.sum()
    return own - chance >= _AMONG_ITS_OWN * (1 - chance)


def _middle(points: np.ndarray) -> np.ndarray:
    """The cell at the heart of the group's main island. Its mean may lie between islands."""
    gaps = np.sort(squared_gaps(points))[:, : len(points) // 4 + 1]
    core = points[np.argsort(gaps.sum(axis=1))[: len(points) // 4 + 1]]
    return core[np.square(core - np.median(core, axis=0)).sum(axis=1).argmin()]
