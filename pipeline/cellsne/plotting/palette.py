"""The colours of a figure."""

from collections.abc import Mapping, Sequence
from typing import Any

from cellsne.core.palette import MISSING, group_colors

__all__ = ["MISSING", "RAMP", "colors_of", "group_colors"]

RAMP = "viridis"


def colors_of(names: Sequence[str], stored: Mapping[str, Any]) -> list[str]:
    """The colours that came with the data, and ours for the groups that have none."""
    ours = group_colors(len(names))
    if not stored:
        return ours
    from matplotlib.colors import is_color_like, to_hex

    return [
        to_hex(stored[name]) if is_color_like(stored.get(name)) else color
        for name, color in zip(names, ours, strict=True)
    ]
