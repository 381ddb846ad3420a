"""The design of a study: which samples stand for each condition, and what else varies with them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellsne.core.groups import Groups
from cellsne.errors import InputError
from cellsne.settings.values import did_you_mean

LEAST_REPLICATES = 2
_CONTROL = re.compile(
    r"control|ctrl|ctl|un(treated|stim(ulated)?|infected)|healthy|normal|wt|wild.?type|vehicle"
    r"|dmso|pbs|mock|sham|baseline|placebo|pre",
    re.I,
)


@dataclass(frozen=True)
class Model:
    """A linear model of some samples, of full rank."""

    samples: np.ndarray  # their places in the design
    # The conditions that are set against the control. They have the first columns of `matrix`.
    conditions: list[str]
    matrix: np.ndarray


@dataclass(frozen=True)
class Design:
    # A row for each sample. Columns of labels are categorical, and `by` starts with the control.
    table: pd.DataFrame
    by: str
    paired: str | None

    @classmethod
    def of(
        cls, cells: pd.DataFrame, samples: Groups, by: str, control: str | None, paired: str | None
    ) -> "Design":
        """The columns of `cells` other than `by` and `paired` are covariates."""
        columns = {}
        for name, column in cells.items():
            values = _of_samples(column, samples, is_condition=name == by)
            is_number = values.dtype.kind in "iuf" and name not in (by, paired)
            columns[name] = (
                values.to_numpy(float) if is_number else Groups.of(values).to_categorical()
            )
        levels = list(columns[by].categories)
        if len(levels) < 2:
            raise InputError(
                f'All samples have the same "{by}", {levels[0]}, so there is nothing to compare.',
                "Give --by the column of conditions.",
            )
        control = _control(by, levels, control)
        columns[by] = columns[by].reorder_categories(sorted(levels, key=control.__ne__))
        return cls(pd.DataFrame(columns, samples.names), by, paired)

    @property
    def levels(self) -> list[str]:
        """The control, and then the other conditions."""
        return list(self.table[self.by].cat.categories)

    def model(self, usable: np.ndarray) -> Model:
        """The model of the `usable` samples. Raises InputError if the design is confounded."""
        samples = np.flatnonzero(self._replicated(usable))
        table = self.table.iloc[samples]
        conditions = [level for level in self.levels[1:] if (table[self.by] == level).any()]
        effects = np.column_stack([table[self.by] == level for level in conditions]).astype(float)
        others = {name: _as_numbers(table[name]) for name in table if name != self.by}
        # A covariate that the others determine, such as the sex of paired donors, adds nothing.
        nuisance = np.ones((len(table), 1))
        for column in (column for columns in others.values() for column in columns.T):
            if _is_independent(nuisance, column):
                nuisance = np.c_[nuisance, column]
        if not _is_independent(nuisance, effects):
            raise self._confounded(effects, others)
        matrix = np.c_[effects, nuisance]
        if len(matrix) <= matrix.shape[1]:
            raise InputError(
                f"{len(matrix)} samples cannot bear a model with {matrix.shape[1]} terms.",
                "Leave out some of --covariates.",
            )
        return Model(samples, conditions, matrix)

    def _replicated(self, usable: np.ndarray) -> np.ndarray:
        """The samples that are left without unreplicated conditions and unpaired samples."""
        condition = self.table[self.by].cat.codes.to_numpy()
        left = usable
        while True:
            counts = np.bincount(condition[left], minlength=len(self.levels))
            if min(counts[0], counts[1:].max()) < LEAST_REPLICATES:
                raise self._unreplicated(counts, is_for_partners=left is not usable)
            kept = left & (counts >= LEAST_REPLICATES)[condition]
            if self.paired:
                pair = self.table[self.paired].cat.codes.to_numpy()
                kept &= np.bincount(pair[kept], minlength=pair.max() + 1)[pair] > 1
            if kept.sum() == left.sum():
                return kept
            left = kept

    def _unreplicated(self, counts: np.ndarray, is_for_partners: bool) -> InputError:
        tally = ", ".join(f"{n} of {level}" for level, n in zip(self.levels, counts, strict=True))
        if is_for_partners and self.paired:
            return InputError(
                f'Too few samples share their "{self.paired}" with another: {tally}. The pairing '
                f'is confounded with "{self.by}".',
                "--paired needs two or more donors that each gave a sample in both conditions. "
                "Otherwise leave it out.",
            )
        return InputError(
            f"There are too few samples to serve as replicates: {tally}.",
            f"A condition needs at least {LEAST_REPLICATES}. The cells of one sample are not "
            "replicates, since they cannot show how much samples differ. If each library pools "
            "several donors, give both columns: --sample LIBRARY DONOR.",
        )

    def _confounded(self, effects: np.ndarray, others: dict[str, np.ndarray]) -> InputError:
        ones = np.ones(len(effects))
        alone = [n for n, x in others.items() if not _is_independent(np.c_[ones, x], effects)]
        names = " and ".join(f'"{name}"' for name in alone or others)
        return InputError(
            f'The design is confounded: {names} determines "{self.by}", so their effects cannot '
            "be told apart.",
            "No test can mend that. Without that column, its effect is counted as the condition's.",
        )


def _of_samples(column: pd.Series, samples: Groups, is_condition: bool) -> pd.Series:
    """The one value that each sample's cells have."""
    codes = column.factorize()[0]
    cells = np.flatnonzero((samples.codes >= 0) & (codes >= 0))
    one_cell = np.full(len(samples.names), -1)
    one_cell[samples.codes[cells]] = cells
    if (one_cell < 0).any():
        raise InputError(
            f'The sample {samples.names[one_cell.argmin()]} has no "{column.name}".',
            "Give it one, with a table for --obs, or leave the sample out with --subset.",
        )
    if len(odd := cells[codes[cells] != codes[one_cell][samples.codes[cells]]]):
        sample = samples.codes[odd[0]]
        raise InputError(
            f'"{column.name}" varies within the sample {samples.names[sample]}: it has '
            f"{column.iloc[odd[0]]} and {column.iloc[one_cell[sample]]}.",
            f"If each donor gave cells in several conditions, write --sample DONOR {column.name} "
            "--paired DONOR."
            if is_condition
            else "Name a column that describes whole samples.",
        )
    return column.iloc[one_cell]


def _control(by: str, levels: list[str], given: str | None) -> str:
    if given is None:
        return next((level for level in levels if _CONTROL.fullmatch(level)), levels[0])
    if given not in levels:
        raise InputError(
            f'--control: no sample has {given!r} as its "{by}".',
            did_you_mean(given, levels) or f"The values are: {', '.join(levels[:20])}.",
        )
    return given


def _as_numbers(column: pd.Series) -> np.ndarray:
    """(samples, terms): a number scaled to unit variance, or an indicator of each later label."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return (codes[:, None] == np.unique(codes)[1:]).astype(float)
    values = column.to_numpy(float)
    if not np.isfinite(values).all():
        raise InputError(f'"{column.name}" has an infinite value.', "Give each sample a number.")
    return ((values - values.mean()) / (values.std() or 1))[:, None]


def _is_independent(known: np.ndarray, more: np.ndarray) -> bool:
    both = np.c_[known, more]
    added = both.shape[1] - known.shape[1]
    return np.linalg.matrix_rank(both, 1e-8) == np.linalg.matrix_rank(known, 1e-8) + added
