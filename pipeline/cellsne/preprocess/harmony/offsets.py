"""How far each batch lies from the others within each cluster, from sums over its cells.

Harmony's ridge is a share of a batch's expected count, so it grows no stricter as counts fall: with
two cells in a cluster and batch, each is pulled onto the cluster's mean, and clumps appear. Here
the ridge also has the ratio of noise to signal, as in a random-effects model, so offsets that few
cells support shrink to nothing. What a batch shows in all its clusters is fitted as one more
offset, which its small groups of cells then share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Harmony's ridge, as a share of the cells that a batch is expected to have in a cluster.
_RIDGE = 0.2
# The variance between batches is taken to be at least this share of that within them.
_LEAST_SIGNAL = 1e-4
_BACKFITS = 6
_ALTERNATIONS = 4
_TINY = 1e-9


class Noise(NamedTuple):
    """For each component, the variance that one cell adds to its batch's sums by chance."""

    overall: np.ndarray
    in_cluster: np.ndarray


def by_level(values: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Rows of batches, added up for each level of one key. `level` gives each batch's."""
    sums = np.zeros((level.max() + 1, *values.shape[1:]))
    for batch, own in enumerate(level):
        sums[own] += values[batch]
    return sums


def expected_counts(counts: np.ndarray) -> np.ndarray:
    """What `counts` (batches, clusters) would be if every cluster had the same mix of batches."""
    return counts.sum(axis=1, keepdims=True) * counts.sum(axis=0) / counts.sum()


def noise_of(
    counts: np.ndarray, sums: np.ndarray, squares: np.ndarray, squared_shares: float
) -> Noise:
    """The noise, from `squares` (dims,), which sums the cells' squares.

    A cell that is spread over several clusters adds less than its whole variance to each, by its
    squared shares if these owed nothing to its place. They do, so the root of that factor is
    taken, which keeps random batches clear of the threshold.
    """
    explained = (np.square(sums) / (counts[..., None] + _TINY)).sum(axis=(0, 1))
    freedom = max(counts.sum() - np.count_nonzero(counts > 0.5), 1)
    within = np.maximum(squares - explained, _TINY * squares + _TINY) / freedom
    return Noise(within, within * np.sqrt(squared_shares / counts.sum()))


def noise_to_signal(counts: np.ndarray, sums: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For each component, the variance within batches over that between them."""
    sizes = counts.sum(axis=0) + _TINY
    between = (np.square(sums) / (counts[..., None] + _TINY)).sum(axis=(0, 1))
    between -= (np.square(sums.sum(axis=0)) / sizes[:, None]).sum(axis=0)
    by_chance = max(np.count_nonzero(counts > 0.5) - len(sizes), 0) * noise
    spread = max(counts.sum() - (np.square(counts) / sizes).sum(), _TINY)
    return noise / np.maximum((between - by_chance) / spread, _LEAST_SIGNAL * noise)


def _overall_noise_to_signal(counts: np.ndarray, sums: np.ndarray, noise: np.ndarray) -> float:
    """The same ratio for whole batches, pooled over the components.

    It finds a shift that is spread so thinly that no one component or cluster shows it.
    """
    sizes, means = counts.sum(axis=1), sums.sum(axis=0) / (counts.sum(axis=0)[:, None] + _TINY)
    excess = (sums - counts[..., None] * means).sum(axis=1)
    between = (np.square(excess) / (sizes[:, None] + _TINY) / noise).sum(axis=0).mean()
    spread = max(sizes.sum() - np.square(sizes).sum() / sizes.sum(), _TINY)
    return 1 / max((between - (len(sizes) - 1)) / spread, _LEAST_SIGNAL)


def batch_offsets(
    counts: np.ndarray, sums: np.ndarray, noise: Noise, keys: Sequence[np.ndarray]
) -> np.ndarray:
    """Offsets (batches, clusters, dims), as the sum of one effect for each key.

    `sums` has that shape too. A batch is a combination of the keys' levels, and each of `keys`
    gives its level of every batch.
    """
    # What a coarse key explains, such as the protocol, is not left for the samples within it.
    keys = sorted(keys, key=np.max)
    effects = [np.zeros((level.max() + 1, *sums.shape[1:])) for level in keys]
    priors: list[tuple[np.ndarray, np.ndarray]] = []
    offsets = np.zeros(sums.shape)
    for _ in range(_BACKFITS if len(keys) > 1 else 1):
        for number, level in enumerate(keys):
            offsets -= effects[number][level]
            own = by_level(counts, level), by_level(sums - counts[..., None] * offsets, level)
            if number == len(priors):
                prior = noise_to_signal(*own, noise.in_cluster)
                overall = _overall_noise_to_signal(*own, noise.overall)
                priors.append((prior, np.minimum(prior, overall)))
            effects[number] = _ridge(*own, *priors[number])
            offsets += effects[number][level]
    return offsets


def _ridge(
    counts: np.ndarray, sums: np.ndarray, prior: np.ndarray, shared_prior: np.ndarray
) -> np.ndarray:
    """Ridge regression on the batch and on the batch in each cluster, with free intercepts."""
    sizes, weights = counts.sum(axis=1, keepdims=True), counts[..., None]
    precision = 1 / ((counts + _RIDGE * expected_counts(counts))[..., None] + prior + _TINY)
    # What is left of a batch's sum in a cluster once its own offset there has been fitted.
    free = 1 - weights * precision
    free_sums, free_counts = free * sums, free * weights
    shared = np.zeros((len(sums), 1, sums.shape[2]))
    for _ in range(_ALTERNATIONS):
        intercept = (free_sums - free_counts * shared).sum(axis=0) / (
            free_counts.sum(axis=0) + _TINY
        )
        excess = (free_sums - free_counts * intercept).sum(axis=1)
        shared = (excess / (free_counts.sum(axis=1) + _RIDGE * sizes + shared_prior))[:, None]
    return shared + precision * (sums - weights * (intercept + shared))
