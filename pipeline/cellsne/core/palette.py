"""Colours that stay apart for colour-blind readers, for any number of groups."""

from functools import cache

import numpy as np

MISSING = "#d4d7dc"

# Okabe and Ito's set, without its black and its yellow, which vanish as text and as dots on
# white; then Tol's indigo and wine.
_FIRST = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#332288", "#882255")
_DISTINCT = 128

# Linear RGB as seen with normal vision, protanopia and deuteranopia (Machado et al. 2009).
_VISIONS = np.array(
    [
        np.eye(3),
        [[0.1523, 1.0526, -0.2049], [0.1145, 0.7863, 0.0992], [-0.0039, -0.0481, 1.0520]],
        [[0.3673, 0.8606, -0.2280], [0.2801, 0.6725, 0.0474], [-0.0118, 0.0429, 0.9689]],
    ]
)
# Normal vision is asked for wider gaps, or the palette fills with shades of blue and brown.
_WEIGHTS = np.array([[0.55], [1], [1]])
# The two steps from linear RGB to Oklab, where distance follows perceived difference.
_TO_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]])
_TO_OKLAB = np.array(
    [[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]
)


def group_colors(count: int) -> list[str]:
    """Hex colours. A group keeps its colour when more are added; past 128 they repeat."""
    colors = _FIRST if count <= len(_FIRST) else _spread()
    return [colors[group % _DISTINCT] for group in range(count)]


@cache
def _spread() -> list[str]:
    """Add, one by one, the colour farthest from those taken in the vision where it is nearest."""
    levels = np.arange(0, 256, 17)
    candidates = np.stack(np.meshgrid(levels, levels, levels), axis=-1).reshape(-1, 3)
    seen = _perceived(candidates)
    lightness, chroma = seen[0, :, 0], np.hypot(seen[0, :, 1], seen[0, :, 2])
    legible = (lightness > 0.38) & (lightness < 0.84) & (chroma > 0.06) & (chroma < 0.15)
    candidates, seen = candidates[legible], np.ascontiguousarray(seen[:, legible])

    def gaps(color: str) -> np.ndarray:
        other = _perceived(np.array([list(bytes.fromhex(color[1:]))]))
        squares = np.square(seen - other)
        return (np.sqrt(squares[..., 0] + squares[..., 1] + squares[..., 2]) * _WEIGHTS).min(axis=0)

    colors = list(_FIRST)
    clearance = np.min([gaps(color) for color in (MISSING, *colors)], axis=0)
    while len(colors) < _DISTINCT:
        colors.append("#" + bytes(candidates[clearance.argmax()].tolist()).hex())
        clearance = np.minimum(clearance, gaps(colors[-1]))
    return colors


def _perceived(rgb: np.ndarray) -> np.ndarray:
    """Oklab coordinates (visions, colours, 3) of 8-bit sRGB colours."""
    value = rgb / 255
    linear = np.where(value <= 0.04045, value / 12.92, ((value + 0.055) / 1.055) ** 2.4)
    simulated = np.clip(linear @ _VISIONS.transpose(0, 2, 1), 0, 1)
    return np.cbrt(simulated @ _TO_CONES.T) @ _TO_OKLAB.T
