"""The kept cells in groups, as tasks read them, and each group's mean expression."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cellsne.analysis.suggestions import Profiles
from cellsne.core.blocks import Runner
from cellsne.core.frames import pack_json, unpack_json
from cellsne.core.groups import Groups
from cellsne.core.records import Record
from cellsne.errors import InputError
from cellsne.preprocess.expression import Transform
from cellsne.preprocess.sums import GeneSums, Sums, add_up
from cellsne.stages import normalize
from cellsne.stages.contract import Results
from cellsne.stages.parts.filtered_counts import FilteredCounts
from cellsne.store.hashing import hash_array

MOST_GROUPS = 1000


class Grouping(Record):
    codes: np.ndarray  # of each cell of the input; -1 if it is not kept, or has no group
    names: np.ndarray  # JSON

    @classmethod
    def of_kept(cls, groups: Groups, keep: np.ndarray) -> "Grouping":
        codes = np.full(len(keep), -1, np.int32)
        codes[keep] = groups.codes
        return cls(codes=codes, names=pack_json(groups.names))

    def to_groups(self) -> Groups:
        """The groups of all the input's cells."""
        return Groups(self.codes, unpack_json(self.names))


def checked_groups(labels: pd.Series, flag: str) -> Groups:
    """The kept cells by a column, which `flag` named."""
    if not 0 < (count := labels.nunique()) <= min(MOST_GROUPS, len(labels) // 2):
        raise InputError(
            f'{flag}: "{labels.name}" has {count:,} values for {len(labels):,} kept cells, so it '
            "is not a column of groups.",
            f"Name a column of at most {MOST_GROUPS:,} groups, such as cell types or clusters.",
        )
    return Groups.of(labels)


def group_profiles(runner: Runner, run: Results, grouping: Grouping, genes: np.ndarray) -> Profiles:
    """Each group's mean expression of a mask of the input's genes, in one pass."""
    kept, sizes = FilteredCounts(run.source, run.kept), grouping.to_groups().sizes
    given = kept, run[normalize.STAGE].transform, grouping, len(sizes), genes
    parts = runner.map("sums", _sum_groups, len(run.kept.shares), *given)
    return runner.once("profiles", _profiles, parts, sizes)


def _sum_groups(
    task: int,
    kept: FilteredCounts,
    transform: Transform,
    grouping: Grouping,
    groups: int,
    genes: np.ndarray,
) -> Sums:
    sums = GeneSums.zeros(groups, int(genes.sum()))
    for index in kept.filtered.shares[task]:
        codes = grouping.rows(*kept.source.span(index)).codes
        keep = kept.filtered.block_mask(kept.source, index)
        sums.add(kept.transformed(index, transform, genes), codes[keep])
    return Sums(sums=np.array([sums.totals, sums.cells], np.float32))


def _profiles(parts: Sequence[Sums], sizes: np.ndarray) -> Profiles:
    means, shares = add_up(part.sums for part in parts) / sizes[:, None]
    return Profiles(means=means, shares=shares)


def clustering_key(codes: np.ndarray) -> str:
    """Tells one division of the kept cells from another, in a table of names for clusters.

    It starts with a letter, or a spreadsheet might take it for a number.
    """
    return "k" + hash_array(codes.astype("int32"))
