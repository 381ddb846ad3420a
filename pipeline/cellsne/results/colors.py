"""The colour of each group of a run, chosen so that it stays the same wherever it is drawn."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from cellsne.core.groups import LABEL, TSNE_CLUSTER, Groups
from cellsne.core.palette import group_colors
from cellsne.engine.stored import StoredRun
from cellsne.quality.labels import read_column

# Colours after the clusters' own, for names that cover no cluster.
_SPARE = 24
# Scanpy draws a column of more groups in grey.
_MOST_EXPORTED = 102


@dataclass(frozen=True, eq=False)
class RunColors(Mapping[str, dict[str, Any]]):
    """A run's colours by column of `obs`, and then by group. Each is found when asked for."""

    run: StoredRun
    # The kept cells with all their columns, and the input's own columns for all its cells.
    obs: pd.DataFrame
    input_obs: pd.DataFrame
    _found: dict[str, dict[str, Any]] = field(default_factory=dict, init=False)

    def __iter__(self) -> Iterator[str]:
        return iter(self.obs.columns)

    def __len__(self) -> int:
        return len(self.obs.columns)

    @cached_property
    def _given(self) -> dict[str, dict[str, str]]:
        return self.run.source.colors()

    def __getitem__(self, key: str) -> dict[str, Any]:
        if key not in self._found:
            self._found[key] = self._find(key)
        return self._found[key]

    def _find(self, key: str) -> dict[str, Any]:
        """Groups are counted in the whole input, so dropping one shifts no other's colour."""
        groups = _groups(self.obs[key])
        if groups is None:
            return {}
        if (
            key == LABEL
            and TSNE_CLUSTER in self.obs
            and (clusters := _groups(self.obs[TSNE_CLUSTER]))
        ):
            return _after_clusters(groups, clusters)
        whole = _groups(self.input_obs[key]) if key in self.input_obs else None
        names = whole.names if whole and set(groups.names) <= set(whole.names) else groups.names
        return dict(zip(names, group_colors(len(names)), strict=True)) | self._given.get(key, {})

    def as_uns(self) -> dict[str, np.ndarray]:
        """Scanpy's `KEY_colors`, which AnnData keeps in step with the categories of a subset."""
        entries = {}
        for key, column in self.obs.items():
            if not isinstance(column.dtype, pd.CategoricalDtype) or "/" in str(key):
                continue
            if 0 < len(names := list(map(str, column.cat.categories))) <= _MOST_EXPORTED:
                own, usual = self[str(key)], group_colors(len(names))
                colors = [own.get(name, color) for name, color in zip(names, usual, strict=True)]
                if all(isinstance(color, str) for color in colors):
                    entries[f"{key}_colors"] = np.array(colors, object)
        return entries


def _groups(values: pd.Series) -> Groups | None:
    # With the cells' names, pandas would hash them all.
    column = read_column(values.reset_index(drop=True))
    return column if isinstance(column, Groups) else None


def _after_clusters(named: Groups, clusters: Groups) -> dict[str, str]:
    """A name takes the colour of the largest cluster that it mostly covers, or else a spare one.

    That depends on its own cells and spelling, so further names leave it as it is.
    """
    count = len(clusters.names)
    both = (named.codes >= 0) & (clusters.codes >= 0)
    pairs = named.codes[both].astype(np.int64) * count + clusters.codes[both]
    shared = np.bincount(pairs, minlength=len(named.names) * count).reshape(-1, count)
    spare = max(_SPARE, len(named.names))
    places: dict[str, int] = {}
    for name, covers in zip(named.names, 2 * shared > clusters.sizes, strict=True):
        place = int(covers.argmax()) if covers.any() else count + crc32(name.encode()) % spare
        while place in places.values():
            place = count + (place - count + 1) % spare
        places[name] = place
    colors = group_colors(max(places.values(), default=0) + 1)
    return {name: colors[place] for name, place in places.items()}
