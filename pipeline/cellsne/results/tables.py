"""`var` of a run: the input's own columns, and those that the stages add."""

import numpy as np
import pandas as pd

from cellsne.core.tables import with_columns
from cellsne.stages.contract import Results


def gene_table(run: Results, *, all_genes: bool = False) -> pd.DataFrame:
    """The chosen genes, or all those of the input. A stored representation has none."""
    var = with_columns(run.source.var(), gene_columns(run))
    return var if all_genes or var.empty else var[var["highly_variable"]]


def gene_columns(run: Results) -> dict[str, np.ndarray]:
    """What the run found out about each gene of the input."""
    return {name: values for stage in run.stages for name, values in stage.var(run).items()}
