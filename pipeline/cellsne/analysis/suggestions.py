"""Names for clusters, from lists of each cell type's marker genes.

A marker's level in a cluster runs from 0, in the clusters that have least of it, to 1 in the one
that has most. A type's fit is the mean level of its markers. So a gene that all clusters share
speaks for none, and a type that is absent fits nowhere.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cellsne.core.records import Record

# Mean logged values under about this are stray counts, seen in a few cells of a hundred.
_NOISE = 0.1
_LEAST_FIT = 0.4
# A cluster with under this share of a type's best fit is a relative of the type, not the type.
_LEAST_OF_BEST = 0.6
# In standard errors above the fit of genes drawn at random.
_LEAST_Z = 3.0
_REFERENCE_MARKERS = 20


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
    fits = np.array([_fit(levels[:, genes]) for genes in types.values()]).T
    seen = levels[:, profiles.means.max(axis=0) > 0]
    above = np.array([levels[:, g].mean(axis=1) - seen.mean(axis=1) for g in types.values()]).T
    errors = seen.std(axis=1)[:, None] / np.sqrt([len(genes) for genes in types.values()])
    fitting = (fits >= np.maximum(_LEAST_FIT, _LEAST_OF_BEST * fits.max(axis=0))) & (
        above >= _LEAST_Z * errors
    )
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
                genes=genes[own[genes] >= _LEAST_FIT][:6].tolist(),
                fit=float(fit[best]),
                rival="" if rival is None else names[rival],
                rival_fit=rival_fit,
            )
        )
    return found


def _levels(means: np.ndarray) -> np.ndarray:
    low = np.quantile(means, 0.25, axis=0, method="lower")
    return np.maximum(means - low, 0) / (np.maximum(means.max(axis=0), 0) + _NOISE)


def _fit(levels: np.ndarray) -> np.ndarray:
    """Of a long list only the better part counts, since few of its genes show in any one study."""
    count = math.ceil(2.5 * math.sqrt(levels.shape[1]))
    return np.sort(levels, axis=1)[:, -count:].mean(axis=1)


def reference_markers(profiles: Profiles) -> list[np.ndarray]:
    """For each type of a reference, the genes that tell it from the other types."""
    means, shares = profiles.means, profiles.shares
    levels = _levels(means)
    others = (levels.sum(axis=0) - levels) / max(len(levels) - 1, 1)
    merits = (levels - others) * np.sqrt(shares) * (means >= 0.8 * means.max(axis=0))
    best = np.argsort(-merits, axis=1, kind="stable")[:, :_REFERENCE_MARKERS]
    return [genes[merit[genes] > 0] for genes, merit in zip(best, merits, strict=True)]
