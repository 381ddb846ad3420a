"""Variable genes from per-batch statistics, with the columns and tie rules of Scanpy.

Statistics come as (batches, genes). Each method returns columns of `var`.
"""

from contextlib import suppress
from statistics import NormalDist

import numpy as np

from cellsne.core import elementary
from cellsne.errors import InputError

Columns = dict[str, np.ndarray]


def by_dispersion(
    means: np.ndarray,
    variances: np.ndarray,
    count: int,
    method: str,
    batched: bool,
    excluded: np.ndarray | None = None,
) -> Columns:
    """`seurat` and `cell_ranger`: variance over mean, standardised among genes of like mean."""
    table = np.zeros((3, *means.shape))
    chosen = np.zeros(means.shape, bool)
    allowed = np.ones(means.shape[1], bool) if excluded is None else ~excluded
    with np.errstate(divide="ignore", invalid="ignore"):
        for batch, (mean, variance) in enumerate(zip(means, variances, strict=True)):
            # A gene that a batch lacks counts as 0 there, and takes no part in its bins.
            seen = mean != 0 if batched else np.ones(len(mean), bool)
            if seen.any():
                table[:, batch, seen] = _dispersions(mean[seen], variance[seen], method)
                chosen[batch, seen & allowed] = _at_least_nth(
                    table[2, batch, seen & allowed], count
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
        columns["highly_variable"] = _first(count, ~allowed, -batches, -standardized) & allowed
        columns["highly_variable_nbatches"] = batches
        columns["highly_variable_intersection"] = batches == len(means)
    return columns


def by_rank(
    scores: np.ndarray, count: int, method: str, batched: bool, excluded: np.ndarray | None = None
) -> Columns:
    """`seurat_v3` and `pearson_residuals`: the highest variances, merged over batches by rank."""
    allowed = np.ones(scores.shape[1], bool) if excluded is None else ~excluded
    ranks = np.argsort(
        np.argsort(np.where(allowed, -scores, np.nan), axis=1, kind="stable"), axis=1
    )
    batches = (ranks < count).sum(axis=0)
    rank = np.ma.median(np.ma.array(ranks, np.float32, mask=ranks >= count), axis=0).filled(np.nan)
    if method == "seurat_v3":
        name, keys = "variances_norm", (rank, -batches)
    else:
        name, keys = "residual_variances", (-batches, rank)
    columns = {
        "highly_variable": _first(count, *keys) & allowed,
        "highly_variable_rank": rank,
        name: scores.mean(axis=0),
    }
    if batched:
        columns["highly_variable_nbatches"] = batches
        columns["highly_variable_intersection"] = batches == len(scores)
    return columns


def expected_variances(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The trend of `seurat_v3`: a loess of log variance on log mean, within each batch."""
    expected = np.ones(means.shape)
    for batch, varies in enumerate(variances > 0):
        x, y = elementary.log10(means[batch, varies]), elementary.log10(variances[batch, varies])
        expected[batch, varies] = elementary.exp10(_loess(x, y))
    return expected


def _loess(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Seurat's span is 0.3. In a small batch many genes share one mean, which needs a wider one."""
    from skmisc.loess import loess

    largest_tie = np.unique(x, return_counts=True)[1].max(initial=0)
    for span in (0.3, 0.5, 0.75, 1.0):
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


def _dispersions(mean: np.ndarray, variance: np.ndarray, method: str) -> np.ndarray:
    """The mean, the dispersion and the standardised dispersion of each gene."""
    mean = np.where(mean == 0, 1e-12, mean)
    dispersion = variance / mean
    if method == "seurat":
        dispersion = elementary.log(np.where(dispersion > 0, dispersion, np.nan))
        mean = elementary.log1p(mean)
        edges = np.linspace(mean.min(), mean.max(), 21)[1:-1]
    else:
        edges = np.percentile(mean, np.arange(10, 101, 5))
    bins = np.searchsorted(edges, mean)

    standardized = np.full(len(mean), np.nan)
    for members in (bins == each for each in np.unique(bins)):
        values = dispersion[members]
        if method == "cell_ranger":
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
