"""The two numbers that shape UMAP's similarity in the layout."""

import math

import numpy as np

_POINTS, _REACH = 300, 3


def fit_curve(min_dist: float, spread: float) -> tuple[float, float]:
    """The a and b with which 1 / (1 + a d^2b) best follows UMAP's target.

    That is 1 up to `min_dist`, and then falls by a factor of e with every `spread`. The fit is made
    in units of `spread`, and rounded, so that the solver's last bits never reach a layout.
    """
    from scipy.optimize import least_squares

    distances = np.linspace(0, _REACH, _POINTS)[1:].tolist()
    target = [math.exp(min(min_dist / spread - d, 0)) for d in distances]

    def misfit(curve: np.ndarray) -> np.ndarray:
        a, b = curve.tolist()
        return np.array([1 / (1 + a * d ** (2 * b)) for d in distances]) - target

    fitted = least_squares(misfit, (1, 1), method="lm", xtol=1e-12, ftol=1e-12).x
    a, b = (round(float(value), 4) for value in fitted)
    return a / spread ** (2 * b), b
