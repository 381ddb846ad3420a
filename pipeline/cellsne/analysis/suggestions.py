"""Names for clusters, from lists of each cell type's marker genes.

A marker's level in a cluster runs from 0, in the clusters that have least of it, to 1 in the one
that has most. A type's fit is the mean level of its markers. So a gene that all clusters share
speaks for none, and a type that is absent fits nowhere.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cellsne.analysis.markers import lead
from cellsne.core.records import Record

# Mean logged values under about this are stray counts, seen in a few cells of a hundred.
_NOISE = 0.1
# A marker counts as absent up to the first level, and as fully present from the second.
_ABSENT, _PRESENT = 0.1, 0.6
_LEAST_PRESENT = 0.5
# A cluster that has a smaller share of what the type's best cluster has is only a relative.
_LEAST_OF_BEST = 0.6
# In standard errors above genes of like abundance.
_LEAST_Z = 3.0
_BIN_GENES = 200
_REFERENCE_MARKERS = 15


class Profiles(Record):
    """Each is (groups, genes)."""

    means: np.ndarray  # of the transformed values
    shares: np.ndarray  # of the cells that express the gene


@dataclass(frozen=True)
class Suggestion:
    # Empty if no type fits.
    name: str
    confidence: float
    # The markers that speak for the nearest type, as places among the genes, and its fit.
    nearest: str
    genes: list[int]
    fit: float
    # The second best, if it fits too.
    rival: str
    rival_fit: float


def suggest(profiles: Profiles, types: Mapping[str, np.ndarray]) -> list[Suggestion]:
    """For each cluster. `types` has places among the genes, and at least one for each."""
    levels, names = _levels(profiles.means), list(types)
    presence = np.clip((levels - _ABSENT) / (_PRESENT - _ABSENT), 0, 1)
    fits, present = (
        np.array([_fit(values[:, genes]) for genes in types.values()]).T
        for values in (levels, presence)
    )
    expected, variances = _by_chance(levels, profiles.means.max(axis=0))
    above, spread = (
        np.array([values[:, genes].sum(axis=1) for genes in types.values()]).T
        for values in (levels - expected, variances)
    )
    fitting = present >= np.maximum(_LEAST_PRESENT, _LEAST_OF_BEST * present.max(axis=0))
    # A few genes can never stand out as far as many, and whoever lists so few is sure of them.
    least_z = np.minimum(_LEAST_Z, 0.7 * np.sqrt([len(genes) for genes in types.values()]))
    fitting &= above > least_z * np.sqrt(spread)
    found = []
    for own, fit, passes in zip(levels, fits, fitting, strict=True):
        best, *others = np.lexsort((-fit, ~passes)).tolist()
        rival = next((other for other in others if passes[other]), None)
        genes = types[names[best]]
        genes = genes[np.argsort(-own[genes], kind="stable")]
        rival_fit = 0.0 if rival is None else float(fit[rival])
        found.append(
            Suggestion(
                name=names[best] if passes[best] else "",
                confidence=float(fit[best] - rival_fit / 2) if passes[best] else 0.0,
                nearest=names[best],
                genes=genes[own[genes] >= _PRESENT / 2][:6].tolist(),
                fit=float(fit[best]),
                rival="" if rival is None else names[rival],
                rival_fit=rival_fit,
            )
        )
    return found


def _levels(means: np.ndarray) -> np.ndarray:
    low = np.quantile(means, 0.25, axis=0, method="lower")
    return np.maximum(means - low, 0) / (np.maximum(means.max(axis=0), 0) + _NOISE)


def _by_chance(levels: np.ndarray, abundance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the level, in each cluster, among genes of like abundance."""
    means, variances = np.empty((2, *levels.shape))
    order = np.argsort(abundance, kind="stable")
    for genes in np.array_split(order, max(min(len(order) // _BIN_GENES, 8), 1)):
        means[:, genes] = levels[:, genes].mean(axis=1, keepdims=True)
        variances[:, genes] = levels[:, genes].var(axis=1, keepdims=True)
    return means, variances


def _fit(levels: np.ndarray) -> np.ndarray:
    """The mean of a list's best genes, since few of a long list show in any one study."""
    count = math.ceil(2.5 * math.sqrt(levels.shape[1]))
    return np.sort(levels, axis=1)[:, -count:].mean(axis=1)


def reference_markers(profiles: Profiles) -> list[np.ndarray]:
    """For each type of a reference, the genes that tell it from the other types."""
    means, shares = profiles.means, profiles.shares
    levels = _levels(means)
    merits = lead(levels) * np.sqrt(shares)
    best = np.argsort(-merits, axis=1, kind="stable")[:, :_REFERENCE_MARKERS]
    return [genes[merit[genes] > 0] for genes, merit in zip(best, merits, strict=True)]
