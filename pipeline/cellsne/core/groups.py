"""Cells divided into named groups, and the names of the columns that a run adds."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

# The columns that a run adds.
CLUSTER = "cellsne_cluster"
FINE_CLUSTER = "cellsne_cluster_fine"
# Release 0.2's name for the clusters: a copy of them or, in a run without, groups cut from the map.
TSNE_CLUSTER = "tsne_cluster"
RELIABILITY = "tsne_reliability"
STABILITY = "tsne_stability"
LABEL = "cellsne_label"
# The names as they were before `cellsne label --from` made some of them finer.
COARSE_LABEL = "cellsne_label_coarse"


@dataclass(frozen=True)
class Groups:
    """A categorical column. `codes` (cells,) index `names`; -1 is a cell without a label."""

    codes: np.ndarray
    names: list[str]

    @classmethod
    def numbered(cls, codes: np.ndarray) -> "Groups":
        return cls(codes, [str(group + 1) for group in range(codes.max() + 1)])

    @classmethod
    def of(cls, labels: pd.Series) -> "Groups":
        """The values that occur, in the order of their categories, or else in natural order."""
        values = pd.Categorical(labels).remove_unused_categories()
        names = [
            # A column of whole numbers with gaps is read as floats.
            f"{name:.15g}" if isinstance(name, float) else str(name)
            for name in values.categories
        ]
        groups = cls(values.codes.astype(np.int32), names)
        if isinstance(labels.dtype, pd.CategoricalDtype) or labels.dtype.kind in "biuf":
            return groups
        order = sorted(range(len(names)), key=lambda group: natural_order(names[group]))
        renumbered = np.append(np.argsort(order), -1).astype(np.int32)
        return cls(renumbered[groups.codes], [names[group] for group in order])

    def crossed(self, other: "Groups") -> "Groups":
        """A group for each pair of groups that some cell is in."""
        is_known, width = (self.codes >= 0) & (other.codes >= 0), len(other.names)
        pairs = self.codes.astype(np.int64) * width + other.codes
        present = np.unique(pairs[is_known])
        names = [f"{self.names[pair // width]}, {other.names[pair % width]}" for pair in present]
        return Groups(np.where(is_known, present.searchsorted(pairs), -1).astype(np.int32), names)

    def determines(self, other: "Groups") -> bool:
        """Whether the cells of each of these groups, if the other labels them, share its label."""
        is_known = (self.codes >= 0) & (other.codes >= 0)
        own, theirs = self.codes[is_known], other.codes[is_known]
        of_group = np.zeros(len(self.names), theirs.dtype)
        of_group[own] = theirs
        return np.array_equal(of_group[own], theirs)

    def counts_by(self, other: "Groups") -> np.ndarray:
        """The cells in each of these groups (rows) and each of the other's (columns)."""
        shape = len(self.names) + 1, len(other.names) + 1
        pairs = (self.codes.astype(np.int64) + 1) * shape[1] + other.codes + 1
        return np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape)[1:, 1:]

    def to_categorical(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self.codes, pd.Index(self.names, dtype=object))

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes + 1, minlength=len(self.names) + 1)[1:]

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean row of `values` (cells, columns) in each group."""
        from scipy.sparse import csc_array

        cells = len(self.codes)
        member = csc_array(
            (np.ones(cells, values.dtype), self.codes + 1, np.arange(cells + 1)),
            shape=(len(self.names) + 1, cells),
        )
        return (member @ values)[1:] / np.maximum(self.sizes, 1)[:, None]

    def agreement(self, cells: np.ndarray, neighbors: np.ndarray) -> float:
        """How often `cells` share a group with their `neighbors`: 0 by chance, 1 always."""
        own, theirs = np.broadcast_arrays(self.codes[cells, None], self.codes[neighbors])
        known = (own >= 0) & (theirs >= 0)
        if not known.any():
            return 0.0
        chance = np.square(self.sizes / self.sizes.sum()).sum()
        return float(((own == theirs)[known].mean() - chance) / (1 - chance)) if chance < 1 else 0.0


def natural_order(name: str) -> list[str]:
    """A sort key that puts "cluster 2" before "cluster 10"."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name.lower())]
