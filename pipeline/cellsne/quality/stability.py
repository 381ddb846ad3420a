"""What stays the same across several maps of the same cells."""

import numpy as np

from cellsne.core.groups import Groups

# A group is called stable if its cohesion reaches this in the median map of every perplexity.
STABLE = 0.85
_HOLDS_TOGETHER = 0.65

_MEMBERS = 90


def verdict(cohesion: float) -> str:
    if np.isnan(cohesion):
        return "not scored"
    if round(cohesion, 2) >= STABLE:
        return "stable"
    return "borders others" if cohesion >= _HOLDS_TOGETHER else "unstable"


def align(positions: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Turn, mirror, scale and shift a map to lie as near to `reference` as it can."""
    moved = positions - positions.mean(axis=0, dtype=np.float64)
    center = reference.mean(axis=0, dtype=np.float64)
    left, _, right = np.linalg.svd(moved.T @ (reference - center))
    # The least-squares scale would shrink a map for being different, so match the spread.
    scale = np.linalg.norm(reference - center) / (np.linalg.norm(moved) or 1)
    return (moved @ (left @ right) * scale + center).astype(np.float32)


def map_neighbors(positions: np.ndarray, k: int) -> np.ndarray:
    """The `k` nearest other cells of every cell, on the map."""
    from scipy.spatial import KDTree

    return KDTree(positions).query(positions, range(2, min(k, len(positions) - 1) + 2))[1]


def cohesion(positions: np.ndarray, groups: Groups) -> np.ndarray:
    """For each group, how far its cells keep to themselves: 1 on an island, 0 if mixed by chance.

    A cell's surroundings reach a third of its group's size. So a mere region of a continuum scores
    low, however many cells it has, since much of it lies near its border.
    """
    from scipy.spatial import KDTree

    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(groups.codes >= 0))
    scores = np.full(len(groups.names), np.nan, np.float32)
    for group, size in enumerate(groups.sizes):
        # Thinning all cells alike keeps the shares, and bounds the neighbours to look at.
        thinned = shuffled[: round(len(shuffled) * min(1, _MEMBERS / size))]
        member = groups.codes[thinned] == group
        if 3 <= member.sum() < len(thinned):
            places = positions[thinned]
            found = KDTree(places).query(places[member], range(2, member.sum() // 3 + 2))[1]
            chance = (member.sum() - 1) / (len(thinned) - 1)
            scores[group] = max(0, (member[found].mean() - chance) / (1 - chance))
    return scores
