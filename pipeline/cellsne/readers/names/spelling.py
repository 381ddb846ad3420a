"""What R does to the names of cells and genes, and a look-up for keys that may repeat."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

# What a look-up gives in place of a position.
NOT_FOUND, AMBIGUOUS = -1, -2
_NOT_KEPT_BY_R = re.compile(r"[^\w.]")
_ADDED_BY_R = re.compile(r"^X(?=[\d._])")


def r_spelling(name: str) -> str:
    """A key that a name shares with what R's `make.names` makes of it, as 1-A and X1.A do."""
    return _ADDED_BY_R.sub("", _NOT_KEPT_BY_R.sub(".", name))


def look_up(keys: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """The position of each wanted key among `keys`, or NOT_FOUND or AMBIGUOUS."""
    index = pd.Index(keys, dtype=object)
    positions = np.where(index.duplicated(keep=False), AMBIGUOUS, np.arange(len(index)))
    first = ~index.duplicated()
    at = index[first].get_indexer(pd.Index(wanted, dtype=object))
    return np.append(positions[first], NOT_FOUND)[at]
