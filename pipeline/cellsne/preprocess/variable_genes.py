"""Variable genes from per-batch statistics, with the columns and tie rules of Scanpy.

Statistics come as (batches, genes). Each method returns columns of `var`.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cellsne.core import elementary
from cellsne.errors import InputError

Columns = dict[str, np.ndarray]


class Cutoffs(NamedTuple):
    """Bounds on a gene's mean and standardised dispersion. The defaults are Scanpy's."""

    min_disp: float = 0.5
    max_disp: float = np.inf
    min_mean: float = 0.0125
    max_mean: float = 3

    def admit(self, means: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
        """An undefined dispersion counts as 0."""
        dispersions = np.nan_to_num(dispersions)
        is_dispersed = (dispersions > self.min_disp) & (dispersions < self.max_disp)
        return is_dispersed & (means > self.min_mean) & (means < self.max_mean)


@dataclass(frozen=True)
class Rule:
    """How genes are chosen: the best `count` or, by dispersion and without one, by `cutoffs`."""

    method: str
    count: int | None
    is_batched: bool = False
    # A mask of the genes that may not be chosen.
    excluded: np.ndarray | None = None
    cutoffs: Cutoffs = field(default_factory=Cutoffs)
    bins: int = 20  # of `seurat`
    span: float = 0.3  # of the trend of `seurat_v3`

    def allowed(self, genes: int) -> np.ndarray:
        return np.ones(genes, bool) if self.excluded is None else ~self.excluded


def by_dispersion(means: np.ndarray, variances: np.ndarray, rule: Rule) -> Columns:
    """`seurat` and `cell_ranger`: variance over mean, standardised among genes of like mean."""
    table = np.zeros((3, *means.shape))
    chosen = np.zeros(means.shape, bool)
    allowed, count, batched = rule.allowed(means.shape[1]), rule.count, rule.is_batched
    with np.errstate(divide="ignore", invalid="ignore"):
        for batch, (mean, variance) in enumerate(zip(means, variances, strict=True)):
            # A gene that a batch lacks counts as 0 there, and takes no part in its bins.
            seen = mean != 0 if batched else np.ones(len(mean), bool)
            if seen.any():
                table[:, batch, seen] = _dispersions(mean[seen], variance[seen], rule)
                own_means, _, own = table[:, batch, seen & allowed]
                chosen[batch, seen & allowed] = (
                    _at_least_nth(own, count) if count else rule.cutoffs.admit(own_means, own)
                )
        mean, dispersion, standardized = _mean_of_defined(table, axis=1)
    columns = {
        "highly_variable": chosen[0],
        "means": mean,
        "dispersions": dispersion,
        "dispersions_norm": standardized.astype(np.float32),
    }
    if batched:
        batches = chosen.sum(axis=0)
        if count:
            best = _first(count, ~allowed, -batches, -standardized)
        else:
            best = rule.cutoffs.admit(mean, standardized)
            columns["dispersions_norm"][np.isnan(standardized)] = 0
        columns["highly_variable"] = best & allowed
        columns["highly_variable_nbatches"] = batches
        columns["highly_variable_intersection"] = batches == len(means)
    return columns


def by_rank(scores: np.ndarray, rule: Rule) -> Columns:
    """`seurat_v3` and `pearson_residuals`: the highest variances, merged over batches by rank."""
    allowed, count = rule.allowed(scores.shape[1]), rule.count
    assert count is not None
    ranks = np.argsort(
        np.argsort(np.where(allowed, -scores, np.nan), axis=1, kind="stable"), axis=1
    )
    batches = (ranks < count).sum(axis=0)
    rank = np.ma.median(np.ma.array(ranks, np.float32, mask=ranks >= count), axis=0).filled(np.nan)
    name = "residual_variances" if rule.method == "pearson_residuals" else "variances_norm"
    keys = (rank, -batches) if rule.method == "seurat_v3" else (-batches, rank)
    columns = {
        "highly_variable": _first(count, *keys) & allowed,
        "highly_variable_rank": rank,
        name: scores.mean(axis=0),
    }
    if rule.is_batched:
        columns["highly_variable_nbatches"] = batches
        columns["highly_variable_intersection"] = batches == len(scores)
    return columns


def expected_variances(means: np.ndarray, variances: np.ndarray, span: float) -> np.ndarray:
    """The trend of `seurat_v3`: a loess of log variance on log mean, within each batch."""
    expected = np.ones(means.shape)
    for batch, varies in enumerate(variances > 0):
        x, y = elementary.log10(means[batch, varies]), elementary.log10(variances[batch, varies])
        expected[batch, varies] = elementary.exp10(_loess(x, y, span))
    return expected


def _loess(x: np.ndarray, y: np.ndarray, least_span: float) -> np.ndarray:
    """In a small batch many genes share one mean, which needs a wider span than was asked for."""
    from skmisc.loess import loess

    largest_tie = np.unique(x, return_counts=True)[1].max(initial=0)
    for span in (least_span, *(wider for wider in (0.5, 0.75, 1.0) if wider > least_span)):
        # A window of one mean alone has no width, and the library may crash on it.
        if largest_tie < span * len(x) - 3:
            with suppress(ValueError):
                trend = loess(x, y, span=span, degree=2)
                trend.fit()
                return np.array(trend.outputs.fitted_values)
    raise InputError(
        "seurat_v3 cannot fit its trend of variance on mean: too many genes share one mean, as "
        "happens in a batch of a few cells.",
        "Choose another --gene-method.",
    )


def _dispersions(mean: np.ndarray, variance: np.ndarray, rule: Rule) -> np.ndarray:
    """The mean, the dispersion and the standardised dispersion of each gene."""
    mean = np.where(mean == 0, 1e-12, mean)
    dispersion = variance / mean
    if rule.method == "seurat":
        dispersion = elementary.log(np.where(dispersion > 0, dispersion, np.nan))
        mean = elementary.log1p(mean)
        edges = np.linspace(mean.min(), mean.max(), rule.bins + 1)[1:-1]
    else:
        edges = np.percentile(mean, np.arange(10, 101, 5))
    bins = np.searchsorted(edges, mean)

    standardized = np.full(len(mean), np.nan)
    for members in (bins == each for each in np.unique(bins)):
        values = dispersion[members]
        if rule.method == "cell_ranger":
            center = np.median(values)
            spread = np.median(np.abs(values - center)) / NormalDist().inv_cdf(0.75)
        elif np.count_nonzero(~np.isnan(values)) > 1:
            center, spread = np.nanmean(values), np.nanstd(values, ddof=1)
        else:
            # A gene alone in its bin gets 1.
            center, spread = 0, _mean_of_defined(values)
        standardized[members] = (values - center) / spread
    return np.array([mean, dispersion, standardized])


def _at_least_nth(values: np.ndarray, count: int) -> np.ndarray:
    """The `count` highest values, and all that tie with the last of them."""
    defined = np.sort(values[~np.isnan(values)])[-count:]
    return values >= defined[0] if len(defined) else np.zeros(len(values), bool)


def _first(count: int, *keys: np.ndarray) -> np.ndarray:
    """A mask of the `count` genes that sort first by `keys`, with NaN last."""
    chosen = np.zeros(len(keys[0]), bool)
    chosen[np.lexsort(keys[::-1])[:count]] = True
    return chosen


def _mean_of_defined(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """`np.nanmean`, without its warning where nothing is defined."""
    return np.nansum(values, axis) / np.count_nonzero(~np.isnan(values), axis)
