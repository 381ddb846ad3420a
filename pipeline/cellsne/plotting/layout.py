"""Where things go on a flat picture of a map."""

import numpy as np


def flatten(positions: np.ndarray) -> np.ndarray:
    """Two coordinates a cell: a 3-D map seen from its widest side, a 1-D map as a jittered band."""
    if positions.shape[1] == 1:
        jitter = np.random.default_rng(0).uniform(-0.1, 0.1, len(positions))
        return np.column_stack([positions, jitter * np.ptp(positions)])
    if positions.shape[1] == 2:
        return positions
    _, axes = np.linalg.eigh(np.cov(positions.T))
    return positions @ axes[:, :-3:-1]


def corners(flat: np.ndarray) -> np.ndarray:
    """The lowest and the highest value of each axis. NumPy is slow to reduce narrow rows."""
    return np.array([(axis.min(), axis.max()) for axis in flat.T]).T


def color_range(values: np.ndarray) -> tuple[float, float]:
    """The ends of a colour scale, which a few extreme cells must not stretch."""
    known = values[np.isfinite(values)]
    if not len(known):
        return 0.0, 1.0
    low, high = np.quantile(known[:: len(known) // 20_000 + 1], [0.005, 0.995])
    if low == high or np.mean(known > low) < 0.02:
        low, high = known.min(), known.max()
    return float(low), float(high if high > low else low + 1)
