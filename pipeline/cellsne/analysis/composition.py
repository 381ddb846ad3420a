"""Whether the groups' shares of a sample differ between conditions.

The logit of each group's share is fitted by the design's linear model, and tested by a t whose
variance is moderated across the groups by empirical Bayes. Each sample counts once, however many
cells it has.
"""

import numpy as np

from cellsne.analysis.design import Model
from cellsne.core import elementary
from cellsne.core.records import Record


class ShareTests(Record):
    """Each is (conditions, groups)."""

    log2_odds_ratio: np.ndarray
    pvalue: np.ndarray
    padj: np.ndarray


def compare_shares(cells: np.ndarray, totals: np.ndarray, model: Model) -> ShareTests:
    """`cells` is (samples, groups), and `totals` counts each sample's cells, grouped or not."""
    from scipy.special import stdtr
    from scipy.stats import false_discovery_control

    own, totals, x = cells[model.samples], totals[model.samples, None], model.matrix
    # Half a cell keeps the logit of an empty group finite.
    logits = elementary.log2((own + 0.5) / (totals - own + 0.5))
    inverse = np.linalg.inv(x.T @ x)
    slopes = inverse @ x.T @ logits
    freedom = len(x) - x.shape[1]
    # Counting alone gives this much variance, though a few samples may agree better by chance.
    counting = (1 / (own + 0.5) + 1 / (totals - own + 0.5)).mean(axis=0) / elementary.log(2) ** 2
    variances = np.square(logits - x @ slopes).sum(axis=0) / freedom
    variances, freedom = _moderated(np.maximum(variances, counting / 100), freedom)
    effects = slopes[: len(model.conditions)]
    errors = np.sqrt(np.diag(inverse)[: len(effects), None] * np.maximum(variances, counting))
    pvalues = 2 * stdtr(freedom, -np.abs(effects / errors))
    # The logit of a group that is absent, or is all there is, would follow the samples' sizes.
    varies = own.any(axis=0) & (own < totals).any(axis=0)
    adjusted = np.full_like(pvalues, np.nan)
    if varies.any():
        adjusted[:, varies] = false_discovery_control(pvalues[:, varies], axis=1)
    return ShareTests(
        log2_odds_ratio=np.where(varies, effects, np.nan),
        pvalue=np.where(varies, pvalues, np.nan),
        padj=adjusted,
    )


def _moderated(variances: np.ndarray, freedom: float) -> tuple[np.ndarray, float]:
    """Posterior variances and their degrees of freedom.

    The prior is a scaled inverse chi-square, fitted to the moments of the log variances. It never
    counts for more than the other groups' own degrees of freedom.
    """
    from scipy.optimize import brentq
    from scipy.special import digamma, polygamma

    if len(variances) < 3:
        return variances, freedom
    logs = elementary.log(variances) - digamma(freedom / 2) + elementary.log(freedom / 2)
    excess = logs.var(ddof=1) - polygamma(1, freedom / 2)
    half = freedom * (len(variances) - 1) / 2
    if excess > polygamma(1, half):
        half = brentq(lambda value: polygamma(1, value) - excess, 1e-6, half)
    prior = elementary.exp(logs.mean() + digamma(half) - elementary.log(half))
    return (2 * half * prior + freedom * variances) / (2 * half + freedom), freedom + 2 * half
