"""PyDESeq2's fits of single genes, made for many genes at once.

PyDESeq2 calls SciPy for each gene, at several milliseconds a time. It lets a backend replace those
loops, and this one solves the same problems on arrays. Genes whose answer would depend on the
optimiser's path, such as those with next to no dispersion, are left to PyDESeq2's own code.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pydeseq2.default_inference import DefaultInference
from scipy.special import digamma, gammaln, ndtr

# The gradient at which L-BFGS-B does not move from its start.
_FLAT = 1e-5
# Below this dispersion, the likelihood is too flat to have a well-defined best.
_TINY = 1e-4
_RIDGE = 1e-6
_MOST_STEPS = 60
_LARGEST_COEFFICIENT = 30
# Of the matrices that are solved at once.
_VALUES = 2**21


class BatchedInference(DefaultInference):
    """Counts and means are (samples, genes) in its arguments, and (genes, samples) inside."""

    def lin_reg_mu(
        self, counts: np.ndarray, size_factors: np.ndarray, design_matrix: np.ndarray, min_mu: float
    ) -> np.ndarray:
        depth = size_factors[:, None]
        slopes = np.linalg.lstsq(design_matrix, counts / depth)[0]
        return np.maximum(depth * (design_matrix @ slopes), min_mu)

    def irls(
        self,
        counts: np.ndarray,
        size_factors: np.ndarray,
        design_matrix: np.ndarray,
        disp: np.ndarray,
        min_mu: float,
        beta_tol: float,
    ) -> tuple[np.ndarray, ...]:
        given = size_factors, design_matrix
        fits = [
            _irls(counts.T[lot], *given, disp[lot, None], min_mu, beta_tol)
            for lot in _lots(len(disp), design_matrix)
        ]
        beta, hat, converged = map(np.concatenate, zip(*fits, strict=True))
        mu, hat = (size_factors * np.exp(beta @ design_matrix.T)).T, hat.T
        if (hard := ~converged).any():
            own = super().irls(counts[:, hard], *given, disp[hard], min_mu, beta_tol)
            beta[hard], mu[:, hard], hat[:, hard], converged[hard] = own
        return beta, mu, hat, converged

    def alpha_mle(
        self,
        counts: np.ndarray,
        design_matrix: np.ndarray,
        mu: np.ndarray,
        alpha_hat: np.ndarray,
        min_disp: float,
        max_disp: float,
        prior_disp_var: float | None = None,
        cr_reg: bool = True,
        prior_reg: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        centre, bounds = np.log(alpha_hat), (np.log(min_disp), np.log(max_disp))
        counts_of, mu_of = np.ascontiguousarray(counts.T), np.ascontiguousarray(mu.T)
        found = np.empty(len(centre))
        for lot in _lots(len(centre), design_matrix):

            def slope(genes: np.ndarray, at: np.ndarray, lot: np.ndarray = lot) -> np.ndarray:
                genes = lot[genes]
                own = _slope(counts_of[genes], mu_of[genes], design_matrix, np.exp(at), cr_reg)
                return own + (at - centre[genes]) / prior_disp_var if prior_reg else own

            found[lot] = np.exp(_descend(slope, centre[lot].clip(*bounds), *bounds))
        converged = np.ones(len(found), bool)
        if (hard := np.isnan(found)).any():
            given = counts[:, hard], design_matrix, mu[:, hard], alpha_hat[hard], min_disp, max_disp
            own = super().alpha_mle(*given, prior_disp_var, cr_reg, prior_reg)
            found[hard], converged[hard] = own
        return found, converged

    def wald_test(
        self,
        design_matrix: np.ndarray,
        disp: np.ndarray,
        lfc: np.ndarray,
        mu: np.ndarray,
        ridge_factor: np.ndarray,
        contrast: np.ndarray,
        lfc_null: Any,
        alt_hypothesis: str | None = None,
    ) -> tuple[np.ndarray, ...]:
        assert alt_hypothesis is None
        errors = np.empty(len(disp))
        for lot in _lots(len(disp), design_matrix):
            information = _gram(_weights(mu.T[lot], disp[lot, None]), design_matrix)
            towards = np.linalg.inv(information + ridge_factor) @ contrast
            errors[lot] = np.sqrt(np.einsum("gi,gij,gj->g", towards, information, towards))
        statistics = (lfc - lfc_null) @ contrast / errors
        return 2 * ndtr(-np.abs(statistics)), statistics, errors


def _lots(genes: int, x: np.ndarray) -> list[np.ndarray]:
    return np.array_split(np.arange(genes), min(genes * x.size // _VALUES + 1, genes))


def _weights(mu: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    return mu / (1 + mu * alpha)


def _gram(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """XᵀWX for each gene."""
    return (x.T * weights[:, None, :]) @ x


def _irls(
    y: np.ndarray, depth: np.ndarray, x: np.ndarray, alpha: np.ndarray, min_mu: float, tol: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each gene's coefficients, its samples' leverages, and whether its deviance settled."""

    def means(beta: np.ndarray) -> np.ndarray:
        return np.maximum(depth * np.exp(beta @ x.T), min_mu)

    ridge, size = _RIDGE * np.eye(x.shape[1]), 1 / alpha
    beta = np.linalg.lstsq(x, np.log(y / depth + 0.1).T)[0].T
    fixed = gammaln(y + size) - gammaln(y + 1) - gammaln(size) + size * np.log(size)
    deviance, settled, active = np.full(len(y), 1000.0), np.zeros(len(y), bool), np.arange(len(y))
    for _ in range(_MOST_STEPS):
        mu = means(beta[active])
        weights = _weights(mu, alpha[active])
        working = weights * (np.log(mu / depth) + (y[active] - mu) / mu)
        step = np.linalg.solve(_gram(weights, x) + ridge, (working @ x)[..., None])[..., 0]
        is_sane = np.abs(step).max(axis=1) <= _LARGEST_COEFFICIENT
        active = active[is_sane]
        beta[active] = step[is_sane]
        mu, own, r = means(beta[active]), y[active], size[active]
        now = 2 * (fixed[active] - (own + r) * np.log(r + mu) + own * np.log(mu)).sum(axis=1)
        settled[active] = np.abs(now - deviance[active]) <= tol * (np.abs(now) + 0.1)
        deviance[active] = now
        if not len(active := active[~settled[active]]):
            break
    weights = _weights(means(beta), alpha)
    leverages = weights * ((x @ np.linalg.inv(_gram(weights, x) + ridge)) * x).sum(axis=2)
    return beta, leverages, settled


def _slope(
    y: np.ndarray, mu: np.ndarray, x: np.ndarray, alpha: np.ndarray, is_adjusted: bool
) -> np.ndarray:
    """Of the negative log-likelihood by the log dispersion, perhaps with Cox and Reid's term."""
    size = 1 / alpha[:, None]
    terms = digamma(size) - digamma(y + size) + np.log(1 + mu / size) + (y - mu) / (mu + size)
    slope = -terms.sum(axis=1) / alpha
    if is_adjusted:
        weights = _weights(mu, alpha[:, None])
        change = np.linalg.inv(_gram(weights, x)) * _gram(np.square(weights), x)
        slope -= alpha * change.sum(axis=(1, 2)) / 2
    return slope


def _descend(
    slope: Callable[[np.ndarray, np.ndarray], np.ndarray],
    start: np.ndarray,
    low: float,
    high: float,
) -> np.ndarray:
    """The nearest minimum downhill of each start, or NaN if the way there is too flat."""
    near, found = start.copy(), np.full(len(start), np.nan)
    near_slope = slope(np.arange(len(start)), start)
    stays = np.abs(np.clip(start - near_slope, low, high) - start) <= _FLAT
    found[stays] = start[stays]

    # Walk until the slope changes its sign.
    far, far_slope = near.copy(), near_slope.copy()
    active = np.flatnonzero(~stays & (start > np.log(_TINY)))
    while len(active):
        near[active], near_slope[active] = far[active], far_slope[active]
        far[active] = np.minimum(near[active] - np.sign(near_slope[active]), high)
        far_slope[active] = slope(active, far[active])
        active = active[far_slope[active] * near_slope[active] > 0]
        found[active[far[active] == high]] = high
        active = active[(far[active] < high) & (far[active] > np.log(_TINY))]

    # Then close in, by the Illinois form of false position.
    active = np.flatnonzero(far_slope * near_slope < 0)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        a, b, at_a, at_b = near[active], far[active], near_slope[active], far_slope[active]
        middle = b - at_b * (b - a) / (at_b - at_a)
        at_middle = slope(active, middle)
        crossed = at_middle * at_b < 0
        near[active], near_slope[active] = np.where(crossed, [b, at_b], [a, at_a / 2])
        far[active], far_slope[active] = middle, at_middle
        is_done = np.abs(at_middle) <= _FLAT / 10
        found[active[is_done]] = middle[is_done]
        active = active[~is_done]
    return found
