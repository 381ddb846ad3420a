"""The colours that Scanpy has given to the groups of a column."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cellsne.readers.matrices.elements import plain

# By column, and then by group.
Colors = dict[str, dict[str, str]]


def stored_colors(obs: pd.DataFrame, entry_of_uns: Callable[[str], Any]) -> Colors:
    """They are in `uns["KEY_colors"]`, in the order of the categories, used or not."""
    found = {}
    for key, column in obs.items():
        entry = entry_of_uns(f"{key}_colors")
        if isinstance(entry, list | tuple) or getattr(entry, "ndim", 0) == 1:
            names = map(str, column.astype("category").cat.categories)
            found[str(key)] = dict(zip(names, plain(np.array(entry[:], object)), strict=False))
    return found
