"""The cells that a chart is drawn from, whether they are a run's or an AnnData's."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellsne.core.groups import CLUSTER, LABEL, TSNE_CLUSTER, Groups
from cellsne.errors import InputError
from cellsne.plotting.colorings import Colorings
from cellsne.plotting.palette import colors_of
from cellsne.quality.labels import Column
from cellsne.readers.dataset import listed
from cellsne.results.distinctive import distinctive_genes
from cellsne.settings.values import did_you_mean

MOST_GROUPS = 200
# Genes are read in lots of about this many values.
_VALUES_AT_ONCE = 2**26
_USUAL_GENES = 36


@dataclass(frozen=True)
class Cells:
    obs: pd.DataFrame
    # Genes or columns, by their names.
    read: Callable[[Sequence[str]], Sequence[Column]]
    stored_colors: Mapping[str, Mapping[str, str]]
    # The names of each group's best genes, where the source can find them.
    markers: Callable[[Groups], list[list[str]]] | None = None

    @classmethod
    def of_run(cls, colorings: Colorings) -> "Cells":
        def markers(groups: Groups) -> list[list[str]]:
            found = distinctive_genes(colorings.run, groups)
            return [list(map(colorings.genes.key, genes[:3].tolist())) for genes in found]

        def read(keys: Sequence[str]) -> list[Column]:
            return [values for _, values in colorings.several(keys)]

        return cls(colorings.obs, read, colorings.input_colors, markers)

    def grouping(self, column: str | None) -> str:
        """The column to group by: the given one, else the user's names, else the clusters."""
        found = column or next((c for c in (LABEL, CLUSTER, TSNE_CLUSTER) if c in self.obs), None)
        if found is None:
            raise InputError("The cells have no names and no clusters.", "Give `groupby`.")
        return found

    def groups(self, column: str, only: Sequence[str] = ()) -> Groups:
        """A column's groups or, with `only`, just those groups in that order."""
        if column not in self.obs:
            known = list(map(str, self.obs.columns))
            raise InputError(
                f'The cells have no column "{column}".',
                did_you_mean(column, known) or f"Their columns are: {listed(known, 30)}.",
            )
        groups = Groups.of(self.obs[column].reset_index(drop=True))
        if only:
            chosen = places_of(only, groups.names, f'"{column}"')
            codes = np.full(len(groups.names) + 1, -1)
            codes[chosen] = range(len(chosen))
            groups = Groups(codes[groups.codes], [groups.names[group] for group in chosen])
        return groups

    def few_groups(self, column: str, only: Sequence[str] = ()) -> Groups:
        """Refuses more than a chart has room for."""
        groups = self.groups(column, only)
        if not 0 < len(groups.names) <= MOST_GROUPS:
            raise InputError(
                f'"{column}" has {len(groups.names):,} values, and a chart shows 1 to '
                f"{MOST_GROUPS} groups.",
                "Name a column of cell types or clusters, or choose some with --groups.",
            )
        return groups

    def colors(self, column: str, names: Sequence[str]) -> list[str]:
        """Those that the groups have on the map."""
        every = self.groups(column).names
        colors = dict(zip(every, colors_of(every, self.stored_colors.get(column, {})), strict=True))
        return [colors[name] for name in names]

    def genes(self, given: Sequence[str], groups: Groups, most: int = _USUAL_GENES) -> list[str]:
        """Those that were given, or else a few markers of each group."""
        if not given and self.markers and len(groups.names) > 1:
            each = max(most // len(groups.names), 1)
            given = [gene for genes in self.markers(groups) for gene in genes[:each]]
        if not given:
            raise InputError("No genes were given.", "Name some: --genes CD3E MS4A1.")
        return list(dict.fromkeys(given))

    def values(self, keys: Sequence[str]) -> Iterator[np.ndarray]:
        """Each key's number for every cell."""
        step = max(_VALUES_AT_ONCE // len(self.obs), 1)
        for start in range(0, len(keys), step):
            some = keys[start : start + step]
            for key, values in zip(some, self.read(some), strict=True):
                if not isinstance(values, Groups):
                    yield values
                elif self.obs[key].dtype.kind in "biuf":
                    yield self.obs[key].to_numpy(float, na_value=np.nan)
                else:
                    raise InputError(
                        f'"{key}" holds labels, not numbers.',
                        "Give genes or scores, and the labels as --group-by.",
                    )


def places_of(wanted: Sequence[str], names: Sequence[str], owner: str) -> list[int]:
    for name in wanted:
        if name not in names:
            raise InputError(
                f"{owner} has no group called {name!r}.",
                did_you_mean(name, names) or f"The groups are: {listed(names, 30)}.",
            )
    return [names.index(name) for name in dict.fromkeys(wanted)]


def label_room(names: Sequence[str]) -> float:
    """The millimetres that the longest of these takes, as `shortened` leaves it."""
    return 4 + 1.45 * max(len(shortened(name)) for name in names)


def shortened(name: str, length: int = 32) -> str:
    name = " ".join(name.split())
    return name if len(name) <= length else name[: length - 1] + "…"
