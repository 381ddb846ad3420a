"""The numbers that diagnoses are made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cellsne.core.groups import Groups
from cellsne.quality.measures import correlation, neighbors_of, ranks_among, sample_cells

# How many times farther out than 99% of the cells an outlier lies.
FAR = 3
# The stretch at the end of a run over which the fall in KL is taken.
LAST_STEPS = 100


@dataclass(frozen=True)
class Mixing:
    # As `cluster_mixing` gives it.
    clusters: dict[str, list[list[float]]]
    # What the run has done about batches already.
    batch_keys: list[str]
    is_corrected: bool
    is_scaled: bool


@dataclass(frozen=True)
class Lopsided:
    """Clusters that a large set of the batches is missing from."""

    # Of all cells, those in such clusters.
    share: float
    # The largest of these clusters, and the batches that it lacks.
    cluster: int
    lacks: list[str]


@dataclass(frozen=True, kw_only=True)
class Symptoms:
    cells: int
    perplexity: float
    steps: int
    early_steps: int
    # Whether the optimiser's last aim was the KL alone, without exaggeration or a density term.
    lowers_kl: bool
    # As shares of the last KL: its fall over the last steps; and the sum of its rises in the last
    # phase, or how far it ends above its lowest if that is more.
    kl_fall: float
    kl_rise: float
    # The median distance of a cell from the middle, where the kernel's width is 1.
    radius: float
    outliers: int
    # How much farther a cell's 30th neighbour on the map is than its 3rd, against an even spread.
    clumping: float
    reliability: float
    recall: float | None
    unreachable: int
    # The squared rank correlation between a cell's depth and that of its neighbours on the map.
    depth: float | None
    # For each column of batches, its `Groups.agreement` among neighbours on the map.
    batches: dict[str, float]
    # None in a run whose clusters were cut from the map.
    mixing: Mixing | None = None
    # As `find_tears` gives them.
    torn_pieces: int = 0
    torn_share: float = 0
    # The recall of the cells with the farthest neighbours.
    sparse_recall: float | None = None
    # By the column of batches.
    lopsided: dict[str, Lopsided] = field(default_factory=dict)
    # For each condition whose difference the batch correction removed: `Groups.agreement` among
    # neighbours, before and after.
    confounded: dict[str, list[float]] = field(default_factory=dict)


def cost_symptoms(history: np.ndarray, since: float = 0) -> dict[str, Any]:
    """Faults seen in `history`, which has rows of (step, KL, gradient norm, exaggeration).

    A fall before step `since` is no symptom.
    """
    if not len(history):
        return {"kl_fall": 0, "kl_rise": 0}
    steps, kl, _, exaggeration = history.T
    # Around zero, the error of the tree is as large as the KL itself.
    unit = max(kl[-1], 0.25)
    rises = np.maximum(np.diff(kl[exaggeration == exaggeration[-1]]), 0)
    return {
        "kl_fall": float(
            (np.interp(max(steps[-1] - LAST_STEPS, since), steps, kl) - kl[-1]) / unit
        ),
        "kl_rise": float(max(rises.sum(), kl[-1] - kl.min()) / unit),
    }


def map_symptoms(
    positions: np.ndarray, depths: np.ndarray | None, batches: Mapping[str, Groups], threads: int
) -> dict[str, Any]:
    # Axis by axis, since NumPy is slow to reduce narrow rows.
    radii = np.sqrt(np.sum([np.square(axis - np.median(axis)) for axis in positions.T], axis=0))
    typical, edge = np.quantile(radii, [0.5, 0.99], method="lower")
    cells = sample_cells(len(positions))
    found, distances = neighbors_of(cells, positions, min(30, len(positions) - 1), threads)
    near, far = distances[:, (distances.shape[1] - 1) // 10], distances[:, -1]
    spread = far[near > 0] / near[near > 0] / 10 ** (1 / positions.shape[1])
    around = found[:, :10]
    depth = None
    if depths is not None:
        rising = np.sort(depths)
        own, theirs = (ranks_among(rising, depths[each]) for each in (cells, around))
        depth = correlation(own, theirs.mean(axis=1))
    return {
        "radius": float(typical),
        "outliers": int((radii > FAR * edge).sum()),
        "clumping": float(np.median(spread)) if len(spread) else 1.0,
        "depth": depth and max(depth, 0) ** 2,
        "batches": {name: groups.agreement(cells, around) for name, groups in batches.items()},
    }
