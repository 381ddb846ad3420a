"""The terms of --subset: conditions on columns of cells, and files of barcodes."""

import logging
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cellsne.errors import InputError, warn
from cellsne.preprocess.name_lists import read_names
from cellsne.readers.names.cells import CellNames
from cellsne.readers.names.spelling import AMBIGUOUS
from cellsne.settings.values import did_you_mean

_BOUNDS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"\s*(!?)\s*([^=<>]+?)\s*(!=|==|<=|>=|=|<|>)\s*(.*?)\s*", re.DOTALL)


@dataclass(frozen=True)
class Term:
    """A file of barcodes has no column, and its path is the value."""

    negated: bool
    value: str
    column: str | None = None
    sign: str = "="

    @classmethod
    def of(cls, text: str) -> "Term":
        path, found = text.removeprefix("!"), _CONDITION.fullmatch(text)
        if found is None or is_file(path):
            return cls(path != text, path)
        negation, column, sign, value = found.groups()
        return cls(bool(negation) != (sign == "!="), value, column, sign)

    def mask(self, obs: pd.DataFrame, cells: CellNames) -> np.ndarray:
        if self.column is None:
            return _listed(self.value, cells) != self.negated
        if self.column not in obs:
            columns = list(map(str, obs.columns))
            raise InputError(
                f'--subset: the cells have no column "{self.column}".',
                did_you_mean(self.column, columns) or f"Their columns are: {', '.join(columns)}.",
            )
        test = self._within_bound if self.sign in _BOUNDS else self._among_values
        return test(obs[self.column]) != self.negated

    def _within_bound(self, column: pd.Series) -> np.ndarray:
        numbers, bound = _numbers(column), _numbers(pd.Series([self.value]))[0]
        if np.isnan(bound) or np.isnan(numbers).all():
            what = f'"{self.value}" is not one' if np.isnan(bound) else "the column has none"
            raise InputError(
                f"--subset: {self.column}{self.sign} compares numbers, and {what}.",
                f"Give each bound as a term of its own, or choose by {self.column}=A,B.",
            )
        # In the column's own precision, in which a stored 0.1 equals a typed one.
        return _BOUNDS[self.sign](numbers, float(bound))

    def _among_values(self, column: pd.Series) -> np.ndarray:
        codes, levels = column.factorize()
        names = [str(level) for level in levels]
        # The last place is for cells without a value.
        chosen = np.zeros(len(names) + 1, bool)
        for value in _split_values(self.value, names):
            matches = np.array([name == value for name in names], bool)
            if not matches.any() and column.dtype.kind == "b":
                matches = np.array([name.lower() == value.lower() for name in names])
            elif not matches.any() and column.dtype.kind in "iuf":
                matches = _numbers(pd.Series(levels)) == float(_numbers(pd.Series([value]))[0])
            if not matches.any():
                some = ", ".join(sorted(names)[:20]) + (", ..." if len(names) > 20 else ".")
                raise InputError(
                    f'--subset: no cell has "{value}" as its {self.column}.',
                    did_you_mean(value, names) or f"The values are: {some}",
                )
            chosen[:-1] |= matches
        return chosen[codes]


def _split_values(text: str, names: list[str]) -> list[str]:
    """The values in a list with commas. A name may hold commas itself, and may be in quotes."""
    pieces, known = text.split(","), set(names)

    def value(start: int, stop: int) -> str:
        joined = ",".join(pieces[start:stop])
        spellings = [joined, joined.strip(), joined.strip().strip("\"'")]
        return next((each for each in spellings if each in known), spellings[1])

    # The best reading of the pieces from each one on: the fewest unknown values, then the fewest.
    longest = max((name.count(",") for name in names), default=0) + 1
    best: dict[int, list[str]] = {len(pieces): []}
    for start in reversed(range(len(pieces))):
        stops = range(start + 1, min(start + longest, len(pieces)) + 1)
        best[start] = min(
            (
                [value(start, stop), *best[stop]]
                for stop in stops
                if stop == start + 1 or value(start, stop) in known
            ),
            key=lambda values: (sum(each not in known for each in values), len(values)),
        )
    return best[0]


def is_file(text: str) -> bool:
    try:
        return "://" in text or Path(text).is_file()
    except (OSError, ValueError):
        return False


def choose_cells(
    terms: Sequence[str], obs: pd.DataFrame, cells: CellNames | None = None
) -> np.ndarray:
    """A mask of the cells that meet every term. `cells` finds those that a file lists."""
    cells = cells or CellNames(obs)
    chosen = np.logical_and.reduce([Term.of(text).mask(obs, cells) for text in terms])
    if chosen.sum() < 2:
        raise InputError(
            f"--subset leaves {chosen.sum()} of the {len(obs):,} cells, and a map needs more.",
            "A cell must meet every term. To allow several values, write COLUMN=A,B.",
        )
    return chosen


def _numbers(column: pd.Series) -> np.ndarray:
    if column.dtype == np.float32:
        return column.to_numpy()
    return pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)


def _listed(path: str, cells: CellNames) -> np.ndarray:
    if not is_file(path):
        raise InputError(
            f"--subset: there is no file {path}.",
            "Give a file of barcodes, or a condition such as COLUMN=A,B or 'COLUMN<5'.",
        )
    names = np.array(read_names(path, cells.resembles), object)
    found = cells.find(
        names, note=lambda guess: logging.getLogger("cellsne").info(f"{path}: {guess}")
    )
    remedy = f"Give one a line, spelled as in the input: {', '.join(cells.names[:3])}, ..."
    if len(ambiguous := names[found == AMBIGUOUS]):
        raise InputError(
            f"--subset: {len(ambiguous):,} names in {path} fit more than one cell, such as "
            f"{ambiguous[0]}.",
            remedy,
        )
    unknown = names[found < 0]
    if len(unknown) == len(names):
        raise InputError(
            f"--subset: none of the {len(names):,} names in {path} is that of a cell.", remedy
        )
    if len(unknown):
        warn(f"{len(unknown):,} names in {path} are not among the cells, such as {unknown[0]}.")
    return np.isin(np.arange(len(cells.names)), found)
