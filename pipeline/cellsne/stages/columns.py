"""Columns of cells by name, whether they come from the input, from a stage or from the user."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.frames import unpack_columns
from cellsne.core.groups import CLUSTER, COARSE_LABEL, LABEL, TSNE_CLUSTER, natural_order
from cellsne.core.tables import with_columns
from cellsne.errors import InputError, warn
from cellsne.settings import Settings
from cellsne.settings.declare import flag
from cellsne.settings.values import did_you_mean
from cellsne.stages.contract import Results, Stage
from cellsne.stages.parts.named_cells import names_of_cells
from cellsne.store.manifest import COARSE_LABELS, LABELS


@dataclass(frozen=True)
class Columns:
    """The columns that a stage has declared. It is small enough to pass to a task."""

    # The stages before it.
    run: Results
    declared: tuple[str, ...]

    def find(self) -> pd.DataFrame:
        """Those of the declared columns that exist, for all the input's cells."""
        return self._found(self.run.cell_metadata.obs(), self.declared)

    def read(self, setting: str, names: Sequence[str]) -> pd.DataFrame:
        """These columns for all the input's cells. `setting` is what named them."""
        assert set(names) <= set(self.declared)
        obs = self.run.cell_metadata.obs()
        found = self._found(obs, names)
        for name in names:
            if name not in found:
                added = added_by(self.run.stages, self.run.settings)
                raise no_such_column(setting, name, [*map(str, obs.columns), *added])
        return found

    def _found(self, obs: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """The input's column of a name comes first, unless it is one of cellsne's own names."""
        run, columns = self.run, {name: obs[name] for name in names if name in obs}
        for name in names:
            stage = source_of(name, run.stages, run.settings)
            if stage and (name not in obs or _is_clusters(name)):
                if (values := stage.obs(run).get(name)) is not None:
                    keep = run.kept.cell_mask()
                    rows = np.where(keep, np.cumsum(keep) - 1, -1)
                    columns[name] = pd.api.extensions.take(values, rows, allow_fill=True)
            elif name in (LABEL, COARSE_LABEL):
                columns |= _levels_of_names(run, obs.index)
        return pd.DataFrame({name: columns[name] for name in names if name in columns}, obs.index)


def unnamed_obs(run: Results) -> pd.DataFrame:
    """The input's own columns for the kept cells, without the cost of reading the cells' names."""
    source = run.source
    if run.cell_metadata is source:
        obs = unpack_columns(source.description.block, "obs", source.shape[0])
    else:
        obs = run.cell_metadata.obs().reset_index(drop=True)
    return obs[run.kept.cell_mask()]


def _is_clusters(name: str) -> bool:
    return name.startswith(CLUSTER) or name == TSNE_CLUSTER


def source_of(name: str, stages: Sequence[Stage], settings: Settings) -> Stage | None:
    """The first of the stages that adds a column of this name."""
    return next((stage for stage in stages if name in stage.obs_names(settings)), None)


def added_by(stages: Iterable[Stage], settings: Settings) -> list[str]:
    return list(dict.fromkeys(name for stage in stages for name in stage.obs_names(settings)))


def no_such_column(setting: str, name: str, known: Sequence[str]) -> InputError:
    if name == LABEL:
        remedy = "It holds your names for the cells: store some first, with `cellsne label`."
    elif name == COARSE_LABEL:
        remedy = "It holds the earlier names, once `cellsne label --from` has brought finer ones."
    elif _is_clusters(name) and CLUSTER not in known:
        remedy = (
            "The clusters are found after this step. To use those of a finished run, give its "
            "folder as the input, and a new one as --out."
        )
    else:
        listed = f"Their columns are: {', '.join(known)}." if known else ""
        remedy = f"{did_you_mean(name, known) or listed} --obs joins a table of others."
    return InputError(f'{flag(setting)}: the cells have no column "{name}".', remedy.strip())


def given_names(run: Results, cells: pd.Index, file: str | None = None) -> pd.Categorical | None:
    """The user's name for each of the input's `cells`, unless none has one.

    `file` is another file of names than the run's usual one.
    """
    if run.labels is None:
        return None
    labels = run.labels if file is None else replace(run.labels, name=file)
    if not (stored := labels.read()):
        return None
    names, is_foreign = names_of_cells(stored, run.source, cells)
    if is_foreign:
        warn(
            f"Names in {labels.storage}/{file or LABELS} are of another input's cells, and are "
            "left out."
        )
    if not np.count_nonzero(names):
        return None
    return _in_natural_order(names)


def _in_natural_order(names: np.ndarray) -> pd.Categorical:
    known = pd.unique(names[pd.notna(names)])
    return pd.Categorical(names, pd.Index(sorted(known, key=natural_order), object))


def _levels_of_names(run: Results, cells: pd.Index) -> dict[str, pd.Categorical]:
    """A cell whose name was never made finer has the same at both levels."""
    if (names := given_names(run, cells)) is None:
        return {}
    if (earlier := given_names(run, cells, COARSE_LABELS)) is None:
        return {LABEL: names}
    coarse = np.where(earlier.isna(), names.to_numpy(object), earlier.to_numpy(object))
    return {LABEL: names, COARSE_LABEL: _in_natural_order(coarse)}


def added_columns(run: Results, cells: pd.Index | None = None) -> dict[str, Any]:
    """The stages' columns of the kept cells. With the input's `cells`, the user's names too."""
    columns = {name: values for stage in run.stages for name, values in stage.obs(run).items()}
    try:
        levels = {} if cells is None else _levels_of_names(run, cells)
    except InputError as error:
        warn(f"{error.cause} Its names are left out. {error.remedy}")
        return columns
    for level, names in levels.items():
        names = names[run.kept.cell_mask()].remove_unused_categories()
        columns |= {level: names} if len(names.categories) else {}
    return columns


def result_obs(run: Results, input_obs: pd.DataFrame | None = None) -> pd.DataFrame:
    """The kept cells, with the input's columns, the run's, and the names that the user gave."""
    obs = run.cell_metadata.obs() if input_obs is None else input_obs
    keep = run.kept.cell_mask()
    return with_columns(obs if keep.all() else obs[keep], added_columns(run, obs.index))
