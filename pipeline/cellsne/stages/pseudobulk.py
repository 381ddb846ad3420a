"""The pseudobulk stage: the counts of each sample in each group, summed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellsne.analysis.pseudobulk import TABLE_VALUES, PoolSums, gather, sum_pools
from cellsne.core.groups import Groups
from cellsne.core.records import Record
from cellsne.errors import InputError
from cellsne.execution.budget import MemoryEstimate
from cellsne.preprocess.sums import shares_of
from cellsne.readers.source import Source
from cellsne.settings import Settings
from cellsne.settings.inputs import as_tuple
from cellsne.stages import filter, singlets
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Context, Size, Stage
from cellsne.stages.parts.grouping import Grouping, checked_groups


class PoolSizes(Record):
    cells: np.ndarray  # (samples, groups)
    totals: np.ndarray  # each sample's kept cells, with those of no group


@dataclass(frozen=True)
class Pseudobulk:
    samples: Grouping
    groups: Grouping
    sizes: PoolSizes
    genes: int
    # Pools are numbered by group, and then by sample. None if only the cells were counted.
    parts: Sequence[PoolSums] | None

    def sums(self, group: int) -> np.ndarray:
        """(samples, genes), over all the genes of the input."""
        assert self.parts is not None
        samples = len(self.sizes.totals)
        return gather(self.parts, range(group * samples, (group + 1) * samples), self.genes)


def read_samples(columns: Columns, keep: np.ndarray, names: Sequence[str]) -> Groups:
    """The kept cells by sample. With several columns, a sample is a combination of their values."""
    table = columns.read("sample", names)[keep]
    samples = Groups.of(table[names[0]])
    for name in names[1:]:
        samples = samples.crossed(Groups.of(table[name]))
    if not 0 < len(samples.names) <= len(table) // 2:
        raise InputError(
            f"--sample: {' and '.join(names)} has {len(samples.names):,} values for "
            f"{len(table):,} kept cells, so it is not a column of samples.",
            "Name the column that says which specimen each cell came from.",
        )
    return samples


def read_groups(columns: Columns, keep: np.ndarray, name: str) -> Groups:
    labels: pd.Series = columns.read("groups", [name])[name][keep]
    return checked_groups(labels, "--groups")


def _compute(context: Context) -> Pseudobulk:
    runner, settings, source, kept = context.runner, context.settings, context.source, context.kept
    samples = runner.once("samples", _samples, context.columns, kept, settings.compare_sample)
    groups = runner.once("groups", _groups, context.columns, kept, settings.compare_groups)
    sizes = runner.once("sizes", _count, samples, groups)
    count = len(sizes.totals)
    parts = sum_counts(context, samples, groups, count) if settings.compare_genes else None
    return Pseudobulk(samples, groups, sizes, source.shape[1], parts)


def sum_counts(
    context: Context, samples: Grouping, groups: Grouping, count: int
) -> Sequence[PoolSums]:
    """The pass over the input. `count` is the number of samples."""
    # Each task stores a row for every pool that it meets, so tasks are few.
    blocks = context.source.n_blocks
    shares = shares_of(blocks, max(round(blocks**0.5), 8))
    given = context.source, shares, samples, groups, count
    return context.runner.map("sums", _sum, len(shares), *given)


def _samples(columns: Columns, kept: filter.Filtered, names: Sequence[str]) -> Grouping:
    keep = kept.cell_mask()
    return Grouping.of_kept(read_samples(columns, keep, names), keep)


def _groups(columns: Columns, kept: filter.Filtered, name: str) -> Grouping:
    keep = kept.cell_mask()
    return Grouping.of_kept(read_groups(columns, keep, name), keep)


def _count(samples: Grouping, groups: Grouping) -> PoolSizes:
    by_sample = samples.to_groups()
    return PoolSizes(cells=by_sample.counts_by(groups.to_groups()), totals=by_sample.sizes)


def _sum(
    task: int, source: Source, shares: list[range], samples: Grouping, groups: Grouping, count: int
) -> PoolSums:
    def pools(index: int) -> np.ndarray:
        sample, group = (each.rows(*source.span(index)).codes for each in (samples, groups))
        return np.where((sample < 0) | (group < 0), -1, group.astype(np.int64) * count + sample)

    return sum_pools(source.block, {i: pools(i) for i in shares[task]}, source.shape[1])


def _columns(settings: Settings) -> list[str]:
    return list(dict.fromkeys([*settings.compare_sample, *as_tuple(settings.compare_groups)]))


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    table = 12 * min(TABLE_VALUES, size.cells * size.genes // 10)
    return MemoryEstimate(60 * size.input_cells, table + 12 * size.block_nonzeros)


STAGE: Stage[Pseudobulk] = Stage(
    name="pseudobulk",
    version=1,
    result=Pseudobulk,
    compute=_compute,
    reads=(filter.STAGE, singlets.STAGE),
    settings=("compare_sample", "compare_groups", "compare_genes"),
    columns=_columns,
    reads_input=True,
    memory=_memory,
)
