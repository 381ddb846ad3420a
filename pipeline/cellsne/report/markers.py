"""The page's marker tables and dot plots, from the test on all cells."""

from typing import Any

import numpy as np

from cellsne.analysis.markers import RankTest
from cellsne.core.groups import CLUSTER, TSNE_CLUSTER
from cellsne.plotting.colorings import Colorings
from cellsne.report.packing import pack

_TABLE_GENES = 25
_PLOT_GENES = 60
_PLOT_GROUPS = 100


def marker_sets(colorings: Colorings) -> list[dict[str, Any]]:
    """One for each tested column. Runs of release 0.2, and of a representation, have none."""
    if "markers" not in colorings.run:
        return []
    found, sets = colorings.run["markers"], []
    for column, specific in found.specific_genes().items():
        test = found.test(column)
        each = max(_PLOT_GENES // len(specific), 1)
        plotted = list(dict.fromkeys(g for genes in specific[:_PLOT_GROUPS] for g in genes[:each]))
        names = enumerate(found.names(column))
        groups = [{"name": name, "rows": gene_rows(test, group)} for group, name in names]
        sets.append(
            {
                "column": TSNE_CLUSTER if column == CLUSTER else column,
                "groups": pack(groups),
                "genes": plotted,
                "means": [_short(row) for row in test.means[0][:_PLOT_GROUPS, plotted]],
                "shares": [_short(row) for row in test.shares[0][:_PLOT_GROUPS, plotted]],
            }
        )
    return sets


def gene_rows(test: RankTest, group: int) -> list[tuple[Any, ...]]:
    """The genes that are highest in a group: `GeneRow` in scripts/types.d.ts."""
    best = test.order[group, :_TABLE_GENES]
    best = best[test.scores[group, best] > 0]
    statistics = (test.scores, test.log_fold_changes, *test.shares)
    columns = [best.tolist(), *(_short(values[group, best]) for values in statistics)]
    return list(zip(*columns, strict=True))


def _short(values: np.ndarray) -> list[float | None]:
    return [round(value, 3) if np.isfinite(value) else None for value in values.tolist()]
