"""alevin-fry's USA mode, with a spliced, an unspliced and an ambiguous column for each gene."""

from dataclasses import replace

import numpy as np

from cellsne.readers.dataset import Context, Dataset, no_such
from cellsne.readers.matrices.reshaped import Reshaped

# The names are those of alevin-fry's own loaders. The letters are in the order of the columns.
_SUMS = {"U+S+A": "SUA", "S+A": "SA", "S": "S", "U": "U", "A": "A"}


def _is_usa(names: list[str]) -> bool:
    count = len(names) // 3
    if not names or len(names) % 3 or not names[-1].endswith("-A"):
        return False
    genes = [name.removesuffix("-A") for name in names[2 * count :]]
    is_spliced = names[:count] in (genes, [f"{gene}-S" for gene in genes])
    return is_spliced and names[count : 2 * count] == [f"{gene}-U" for gene in genes]


def add_up_states(dataset: Dataset, context: Context) -> Dataset:
    """One column for each gene. Any other dataset is returned as it is, and has no layers."""
    layer, names = context.settings.layer, dataset.var.index.tolist()
    offered = _SUMS if context.rules.sums_splicing_states and _is_usa(names) else {}
    if layer not in (None, "X", *offered):
        raise no_such(dataset.name, "layer", str(layer), "--layer", offered)
    if not offered:
        return dataset
    chosen, count = layer if layer in _SUMS else "U+S+A", len(names) // 3
    context.note(
        f"{dataset.name}: each gene has alevin-fry's spliced, unspliced and ambiguous columns, of "
        f"which {chosen} is counted. --layer S+A leaves out the unspliced, and U+S+A keeps all."
    )
    parts = [np.arange(count) if state in _SUMS[chosen] else np.full(count, -1) for state in "SUA"]
    var = dataset.var[:count].set_axis(dataset.var.index[2 * count :].str[:-2])
    matrix = Reshaped(dataset, np.arange(len(dataset.obs)), np.concatenate(parts))
    return replace(dataset, matrix=matrix, var=var)
