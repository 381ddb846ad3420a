"""Which capture run each cell is from, for the stages that treat every sample on its own."""

import numpy as np

from cellsne.core.groups import Groups
from cellsne.readers.source import Source
from cellsne.settings import Settings
from cellsne.settings.inputs import as_tuple
from cellsne.stages.columns import Columns

SETTINGS = ("sample_key", "batch_key")


def sample_columns(settings: Settings) -> tuple[str, ...]:
    return as_tuple(settings.sample_key or settings.batch_key)


def ignored(settings: Settings) -> tuple[str, ...]:
    return ("batch_key",) if settings.sample_key else ()


def samples_of_cells(source: Source, columns: Columns | None) -> tuple[Groups, list[str]]:
    """A sample for each cell of the input, and the columns that told them apart.

    The input's own column "sample" names its files, which no sample spans.
    """
    obs = source.obs()
    labels = [obs["sample"]] if "sample" in obs else []
    if columns is not None:
        labels += [column for _, column in columns.read("sample_key", columns.declared).items()]
    sample, example = np.zeros(len(obs), np.int64), np.zeros(1, int)
    for column in labels:
        codes = column.factorize()[0] + 1
        pairs = sample * (codes.max() + 1) + codes
        _, example, sample = np.unique(pairs, return_index=True, return_inverse=True)
    values = [list(map(str, column.iloc[example])) for column in labels] or [["all cells"]]
    names = [", ".join(dict.fromkeys(own)) for own in zip(*values, strict=True)]
    return Groups(sample, names), list(dict.fromkeys(str(column.name) for column in labels))
