"""Marker genes as Scanpy's entry of `uns` and as a table."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from cellsne.analysis.markers import RankTest
from cellsne.readers.names.genes import gene_symbols

Order = Literal["score", "specificity"]
# Of each group in markers.csv, so that a spreadsheet opens it. `uns` has them all.
TABLE_GENES = 500
# HDF5 has 64 KiB to describe a record's type, and takes up to this much a field besides its name.
_RECORD_TYPE_BYTES, _FIELD_BYTES = 65_000, 60


class Statistics(NamedTuple):
    """Each is (groups, genes), under its name in Scanpy."""

    scores: np.ndarray
    logfoldchanges: np.ndarray
    pvals: np.ndarray
    pvals_adj: np.ndarray

    @classmethod
    def of(cls, test: RankTest) -> "Statistics":
        narrowed = (each.astype(np.float32) for each in (test.scores, test.log_fold_changes))
        return cls._make([*narrowed, test.p_values, test.adjusted_p_values])

    def records(
        self, groups: Mapping[int, str], genes: pd.Index, order: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Record arrays with a field for each of these rows, which lists the genes of `order`."""
        names = np.broadcast_to(genes.to_numpy(object), self.scores.shape)
        # A field of a record array cannot go without a name.
        fields = {row: name or " " for row, name in groups.items()}

        def ranked(values: np.ndarray) -> np.ndarray:
            records = np.recarray(order.shape[1], [(f, values.dtype) for f in fields.values()])
            for row, field in fields.items():
                records[field] = values[row, order[row]]
            return records

        return {name: ranked(each) for name, each in {"names": names, **self._asdict()}.items()}


def has_rest(test: RankTest) -> bool:
    """Whether there are cells to compare with, which a lone group of all the cells lacks."""
    return bool(test.sizes[:-1].max() < test.sizes.sum())


def rank_genes_groups(
    test: RankTest, groups: list[str], genes: pd.Index, groupby: str, use_raw: bool
) -> dict[str, dict[str, Any]]:
    """What `scanpy.tl.rank_genes_groups(method="wilcoxon")` leaves, by its key in `uns`.

    Groups that are too many for one entry go on under "rank_genes_groups_2" and so on. There is no
    "pts": Scanpy cannot write or rename it if a group has a slash or gets another name.
    """
    if not has_rest(test):
        return {}
    statistics = Statistics.of(test)
    parameters = {
        "groupby": groupby,
        "reference": "rest",
        "method": "wilcoxon",
        "use_raw": use_raw,
        "corr_method": "benjamini-hochberg",
        # By this, `annotate` tells its own entry from one that the user has made.
        "tool": "cellsne",
    }
    return {
        f"rank_genes_groups_{number}" if number > 1 else "rank_genes_groups": {
            "params": dict(parameters),
            **statistics.records({row: groups[row] for row in part}, genes, test.order),
        }
        for number, part in enumerate(entry_parts(groups), 1)
    }


def entry_parts(groups: list[str]) -> list[range]:
    """The groups of each entry of `uns`."""
    sizes = [_FIELD_BYTES + max(len(name.encode()), 1) for name in groups]
    starts, used = [0], 0
    for group, size in enumerate(sizes):
        if (used := used + size) > _RECORD_TYPE_BYTES and group:
            starts.append(group)
            used = size
    return [range(*span) for span in pairwise([*starts, len(groups)])]


def marker_table(
    test: RankTest,
    groups: list[str],
    var: pd.DataFrame,
    top: int | None = TABLE_GENES,
    by: Order = "score",
) -> pd.DataFrame:
    """Each group's `top` genes, as `scanpy.get.rank_genes_groups_df` has them, and specificity."""
    by_specificity = np.argsort(-test.specificity, axis=1, kind="stable")
    best = (test.order if by == "score" else by_specificity)[:, : top if has_rest(test) else 0]
    group, gene = np.repeat(np.arange(len(best)), best.shape[1]), best.ravel()
    table = {
        "group": np.array(groups, object)[group],
        "names": var.index.to_numpy(object)[gene],
    }
    if (symbols := gene_symbols(var)) != var.index.tolist():
        table["symbol"] = np.array(symbols, object)[gene]
    statistics = {
        "scores": (test.scores, np.float32),
        "logfoldchanges": (test.log_fold_changes, np.float32),
        "pvals": (test.p_values, np.float64),
        "pvals_adj": (test.adjusted_p_values, np.float64),
        "pct_nz_group": (test.shares[0], np.float32),
        "pct_nz_reference": (test.shares[1], np.float32),
        "specificity": (test.specificity, np.float32),
        "specificity_rank": (np.argsort(by_specificity, axis=1) + 1, np.int32),
    }
    for name, (values, dtype) in statistics.items():
        table[name] = values[group, gene].astype(dtype)
    return pd.DataFrame(table)
