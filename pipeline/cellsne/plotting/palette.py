"""The colours of a figure. Matplotlib is loaded only for those that are not plain hex codes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cellsne.core.palette import MISSING, group_colors

__all__ = ["MISSING", "RAMP", "RAMP_COLORS", "as_hex", "colors_of", "group_colors", "rgba_bytes"]

RAMP = "viridis"
# 64 even steps of it, for the report.
_RAMP_STEPS = """
440154 46075a 470d60 471365 48186a 481d6f 482374 482878 472d7b 46327e 453781 443b84 424086
404588 3e4989 3d4e8a 3a538b 38588c 365c8d 34608d 32648e 31688e 2f6c8e 2d708e 2c738e 2a778e
297b8e 277f8e 26828e 24868e 238a8d 218e8d 20928c 1f968b 1f9a8a 1f9e89 1fa187 21a585 23a983
26ad81 2ab07f 2fb47c 35b779 3bbb75 42be71 4ac16d 52c569 5ac864 65cb5e 6ece58 77d153 81d34d
8bd646 95d840 a0da39 aadc32 b5de2b c0df25 cae11f d5e21a dfe318 eae51a f4e61e fde725
"""
RAMP_COLORS = [f"#{step}" for step in _RAMP_STEPS.split()]
_HEX = re.compile("#[0-9a-fA-F]{6}([0-9a-fA-F]{2})?")


def colors_of(names: Sequence[str], stored: Mapping[str, Any]) -> list[str]:
    """The colours that came with the data, and ours for the groups that have none."""
    ours = group_colors(len(names))
    given = (as_hex(stored[name]) if name in stored else None for name in names)
    return [own[:7] if own else color for own, color in zip(given, ours, strict=True)]


def as_hex(color: Any) -> str | None:
    """Any of Matplotlib's colours as "#rrggbbaa", and None for what is no colour."""
    if isinstance(color, str) and _HEX.fullmatch(color):
        return color.lower().ljust(9, "f")
    # Not by its submodule: that can deadlock with a thread that is importing the package.
    import matplotlib as mpl

    return mpl.colors.to_hex(color, keep_alpha=True) if mpl.colors.is_color_like(color) else None


def rgba_bytes(colors: Sequence[Any]) -> np.ndarray:
    """(colours, 4), as 8-bit RGBA."""
    codes = [as_hex(color) for color in colors]
    if None in codes:
        raise ValueError(f"{colors[codes.index(None)]!r} is not a colour.")
    return np.array([list(bytes.fromhex(code[1:])) for code in codes if code], np.uint8)
