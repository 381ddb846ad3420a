"""Shades crowded dots by their density, so that an island is more than a blot of one colour."""

import numpy as np

from cellsne.plotting.layout import corners

# The grid on which density is taken, as bins across the map.
_BINS = 300
# Shading begins, and reaches its full strength, where so many dots usually lie on a spot.
_FAINT_FROM, _FULL_FROM = 0.7, 2.5
# The most white that is mixed into the sparsest cells, and the most black into the densest.
_LIGHTEST, _DARKEST = 0.6, 0.4
# In doublings. Smaller differences in density are noise, and are not stretched over all shades.
_LEAST_RANGE = 0.75
_SHADES = 16


def shaded(flat: np.ndarray, colors: np.ndarray, diameter: float) -> np.ndarray:
    """8-bit RGBA `colors`, lighter where cells are sparse and darker where they are dense.

    `diameter` is a dot's, in the map's units. At the usual density a cell keeps its own colour.
    """
    low, high = corners(flat)
    width = float((high - low).max()) or 1.0
    across, up = (
        np.minimum((flat[:, axis] - low[axis]) * (_BINS / width), _BINS - 1).astype(np.int32)
        for axis in (0, 1)
    )
    bins = across * _BINS + up
    density = _blurred(np.bincount(bins, minlength=_BINS**2).reshape(_BINS, _BINS)).ravel()
    sparse, usual, dense = np.quantile(
        density[bins[:: len(bins) // 20_000 + 1]], [0.02, 0.45, 0.99]
    )
    depth = usual * np.pi / 4 * (diameter * _BINS / width) ** 2
    strength = np.clip((depth - _FAINT_FROM) / (_FULL_FROM - _FAINT_FROM), 0, 1)
    if not strength:
        return colors
    doublings = np.log2(np.maximum(density, 1e-3) / usual)
    below, above = np.maximum(np.log2([usual / sparse, dense / usual]), _LEAST_RANGE)
    shade = np.clip(doublings / np.where(doublings < 0, below, above), -1, 1)
    shade = (strength * np.round(shade * _SHADES) / _SHADES).astype(np.float32)
    white, black = _LIGHTEST * (-shade).clip(0), _DARKEST * shade.clip(0)
    mixed = colors.copy()
    kept, added = (1 - white - black).take(bins), (255 * white).take(bins)
    for channel in range(3):
        mixed[:, channel] = colors[:, channel] * kept + added + 0.5
    return mixed


def _blurred(counts: np.ndarray) -> np.ndarray:
    """The counts, smoothed by a binomial kernel about 1.4 bins wide."""
    for _ in range(4):
        counts = np.pad(counts, 1)
        counts = (counts[:-2] + 2 * counts[1:-1] + counts[2:]) / 4
        counts = (counts[:, :-2] + 2 * counts[:, 1:-1] + counts[:, 2:]) / 4
    return counts
