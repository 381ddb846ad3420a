"""Read `obs` columns as groups or as numbers, and find the one that says most about a map."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_integer_dtype, is_numeric_dtype

from cellsne.core import elementary
from cellsne.core.groups import (
    Groups,
    natural_order,
)

_MOST_NUMBERED_GROUPS = 50
_MOST_GROUPS = 1000
_LONGEST_NAME = 120

_CELL_TYPE = re.compile(r"type|annot|label|class|line|identity|population|ontology", re.I)
_BATCH = re.compile(
    r"(.*[\W_])?(batch|sample|donor|patient|plate|lane|library|protocol|replicate|orig.ident)"
    r"([\W_]?(id|name))?",
    re.I,
)
_QUANTITY = re.compile(r"count|genes|feature|umi|score|^n_|^num|total", re.I)


Column = Groups | np.ndarray


def read_column(values: pd.Series) -> Column:
    """Groups for labels, flags and cluster numbers; else floats, with NaN where there is none."""
    if is_numeric_dtype(values) and not is_bool_dtype(values) and not _numbers_groups(values):
        numbers = values.to_numpy(np.float64, na_value=np.nan)
        return np.where(np.isfinite(numbers), numbers, np.nan)
    codes, levels = pd.factorize(values)
    order = np.argsort(-np.bincount(codes + 1)[1:], kind="stable")[:_MOST_GROUPS]
    names = {level: str(levels[level])[:_LONGEST_NAME] for level in order.tolist()}
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = order[np.argsort(levels.codes[order])]
    else:
        order = np.array(sorted(order, key=lambda level: natural_order(names[level])), int)
    kept = [names[level] for level in order]
    renumbered = np.full(len(levels) + 1, len(kept), np.int16)
    renumbered[order], renumbered[-1] = np.arange(len(kept)), -1
    if len(levels) > len(kept):
        kept.append(f"{len(levels) - len(kept):,} others")
    return Groups(renumbered[codes], kept)


def read_columns(obs: pd.DataFrame) -> dict[str, Column]:
    return {str(name): read_column(values) for name, values in obs.items()}


def names_a_batch(column: str) -> bool:
    return _BATCH.fullmatch(column) is not None


def most_telling(columns: Mapping[str, Column], positions: np.ndarray) -> str | None:
    """The grouping that best shows the cell types, or None if none follows the map.

    Each scores its entropy times its agreement among neighbours on the map, which is about the
    information that a cell's place gives of its label. Words beat numbers, a column named like
    a cell type gains, and one named like a batch loses.
    """
    cells = np.random.default_rng(0).permutation(len(positions))[:1000]
    gaps = squared_gaps(positions[cells])
    np.fill_diagonal(gaps, np.inf)
    nearest = cells[np.argmin(gaps, axis=1), None]
    scores = {}
    for name, groups in columns.items():
        if isinstance(groups, Groups) and (agreement := groups.agreement(cells, nearest)) > 0.2:
            shares = groups.sizes / len(positions)
            entropy = -(shares * elementary.log(shares / shares.sum())).sum()
            scores[name] = agreement * entropy * _preference(name, groups)
    return max(scores, key=scores.__getitem__, default=None)


def squared_gaps(positions: np.ndarray) -> np.ndarray:
    """Between all pairs of a few cells."""
    return np.sum([np.square(axis[:, None] - axis) for axis in positions.T], axis=0)


def _preference(name: str, groups: Groups) -> float:
    numbered = not any(re.search(r"[^\W\d_]", label) for label in groups.names)
    named = 0.1 if names_a_batch(name) else 4 if _CELL_TYPE.search(name) else 1
    return named * (0.4 if numbered else 1) * min(1, 60 / len(groups.names))


def _numbers_groups(values: pd.Series) -> bool:
    """Whether integers name groups, as cluster numbers do, and do not count something."""
    return (
        is_integer_dtype(values)
        and not _QUANTITY.search(str(values.name))
        and values.nunique() <= min(_MOST_NUMBERED_GROUPS, len(values) // 2)
    )
