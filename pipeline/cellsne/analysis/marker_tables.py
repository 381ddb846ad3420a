"""Marker genes as Scanpy's entry of `uns` and as a table."""

from typing import Any

import numpy as np
import pandas as pd

from cellsne.analysis.markers import RankTest
from cellsne.readers.names.genes import gene_symbols

# Of each group in markers.csv, so that a spreadsheet opens it. `uns` has them all.
TABLE_GENES = 500


def rank_genes_groups(
    test: RankTest, groups: list[str], genes: pd.Index, groupby: str, use_raw: bool
) -> dict[str, Any]:
    """What `scanpy.tl.rank_genes_groups(method="wilcoxon", pts=True)` leaves."""
    genes = genes.astype(object).rename(None)
    # A field of a record array cannot go without a name.
    groups = [name or " " for name in groups]

    def ranked(values: np.ndarray, dtype: type) -> np.ndarray:
        columns = np.take_along_axis(np.broadcast_to(values, test.order.shape), test.order, 1)
        return np.rec.fromarrays(list(columns), dtype=[(name, dtype) for name in groups])

    own, rest = (
        pd.DataFrame(each.T, genes, pd.Index(groups, dtype=object)) for each in test.shares
    )
    return {
        "params": {
            "groupby": groupby,
            "reference": "rest",
            "method": "wilcoxon",
            "use_raw": use_raw,
            "corr_method": "benjamini-hochberg",
            # By this, `annotate` tells its own entry from one that the user has made.
            "tool": "cellsne",
        },
        "names": ranked(genes.to_numpy(object), object),
        "scores": ranked(test.scores, np.float32),
        "logfoldchanges": ranked(test.log_fold_changes, np.float32),
        "pvals": ranked(test.p_values, np.float64),
        "pvals_adj": ranked(test.adjusted_p_values, np.float64),
        "pts": own,
        "pts_rest": rest,
    }


def marker_table(
    test: RankTest, groups: list[str], var: pd.DataFrame, top: int | None = TABLE_GENES
) -> pd.DataFrame:
    """Each group's `top` genes, in the columns of `scanpy.get.rank_genes_groups_df`."""
    best = test.order[:, :top]
    group, gene = np.repeat(np.arange(len(best)), best.shape[1]), best.ravel()
    table = {
        "group": np.array(groups, object)[group],
        "names": var.index.to_numpy(object)[gene],
    }
    if (symbols := gene_symbols(var)) != var.index.tolist():
        table["symbol"] = np.array(symbols, object)[gene]
    statistics = {
        "scores": test.scores.astype(np.float32),
        "logfoldchanges": test.log_fold_changes.astype(np.float32),
        "pvals": test.p_values,
        "pvals_adj": test.adjusted_p_values,
        "pct_nz_group": test.shares[0].astype(np.float32),
        "pct_nz_reference": test.shares[1].astype(np.float32),
    }
    return pd.DataFrame(table | {name: each[group, gene] for name, each in statistics.items()})
