"""The quality measures of cells, as the page speaks of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cellsne.core.groups import Groups
from cellsne.engine.stored import StoredRun
from cellsne.quality.labels import names_a_batch, read_column
from cellsne.settings.inputs import as_tuple


class Measure(NamedTuple):
    title: str
    unit: str
    advice: str


MEASURES = {
    "n_genes_by_counts": Measure(
        "Genes in a cell",
        "genes",
        "Samples should be alike. Very few suggest an empty drop, and very many a doublet.",
    ),
    "total_counts": Measure(
        "Counts in a cell",
        "counts",
        "Samples should be alike. One far below the others was sequenced less deeply.",
    ),
    "pct_counts_mt": Measure(
        "Mitochondrial share",
        "% of counts",
        "Lower is better. Most tissues stay under 10 to 20%, and damaged cells lie above.",
    ),
}
MITOCHONDRIAL = ("pct_counts_mt", "total_counts_mt")
NO_MITOCHONDRIA = (
    "No mitochondrial gene was recognised in the input, so their share is unknown and no cell was "
    "filtered on it. They may have been removed earlier, or be named in an unusual way."
)


def lacks_mitochondria(run: StoredRun) -> bool:
    """Whether the run's mitochondrial shares are zero only for want of such genes."""
    table = run.kept.gene_table
    return table is not None and run.kept.transform == "log1p" and not table.mt.any()


def find_samples(run: StoredRun, obs: pd.DataFrame) -> tuple[str, Groups] | None:
    """The column that tells the samples apart. Cells without one are given a group."""
    named = [name for name in obs if names_a_batch(str(name))]
    for name in [*as_tuple(run.settings.batch_key), *sorted(named, key=lambda n: n != "sample")]:
        if name in obs and isinstance(groups := read_column(obs[name]), Groups):
            if (missing := groups.codes < 0).any():
                codes = np.where(missing, len(groups.names), groups.codes)
                groups = Groups(codes, [*groups.names, "no label"])
            return str(name), groups
    return None
