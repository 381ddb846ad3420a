"""The pools of cells within which doublets are sought, and how each pool's counts are gathered."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellsne.analysis.scrublet import FEWEST_CELLS, MOST_CELLS, random_pools
from cellsne.compat.methods.doublet_pools import deal_study
from cellsne.core.blocks import Runner
from cellsne.core.records import Record
from cellsne.core.shuffle import Sent, Shuffle, shuffle
from cellsne.core.sparse import Csr, narrow, stack
from cellsne.errors import InputError
from cellsne.preprocess.expression import no_cells
from cellsne.readers.source import PART_BLOCK_CELLS, Part, Source
from cellsne.settings import Settings
from cellsne.stages.columns import Columns
from cellsne.stages.filter import Filtered
from cellsne.stages.parts.cell_samples import samples_of_cells

# With more pools in one file, a shuffle costs less than reading the file for each.
_MOST_READS = 8


class Pools(Record):
    pool: np.ndarray  # of each cell of the input, or -1
    samples: np.ndarray  # how many there are
    stream: np.ndarray  # for each pool, the number of its stream of random numbers


def deal(source: Source, filtered: Filtered, columns: Columns | None, settings: Settings) -> Pools:
    samples, told_by = samples_of_cells(source, columns)
    rows = np.flatnonzero(filtered.cell_mask())
    _, sample, sizes = np.unique(samples.codes[rows], return_inverse=True, return_counts=True)
    if len(sizes) > 1 and sizes.max() < FEWEST_CELLS:
        raise InputError(
            f"--doublets: none of the {len(sizes):,} samples has {FEWEST_CELLS} cells.",
            f"Samples are told by {', '.join(told_by)}. Name the column of capture runs with "
            "--sample-key, or leave --doublets out.",
        )
    counts = -(-sizes // MOST_CELLS)
    first, stream = np.cumsum(counts) - counts, np.arange(counts.sum())
    if settings.doublet_seeds == "study":
        within = deal_study(sample, counts, settings.seed)
    else:
        within, stream = np.zeros(len(rows), np.int64), stream - np.repeat(first, counts)
        for large in np.flatnonzero(counts > 1):
            within[sample == large] = random_pools(sizes[large], counts[large], settings.seed)
    pool = np.full(source.shape[0], -1, np.int32)
    pool[rows] = first[sample] + within
    return Pools(pool=pool, samples=np.array(len(sizes)), stream=stream)


@dataclass(frozen=True)
class InFile:
    """A pool that is read from its sample's own blocks, with all of that sample's genes."""

    pool: int
    part: Part
    # The part's first cell in the input.
    first: int

    def mask(self, pools: Pools) -> np.ndarray:
        return pools.rows(self.first, self.first + self.part.shape[0]).pool == self.pool

    def counts(self, pools: Pools) -> Csr:
        mask, pieces = self.mask(pools), []
        for start in range(0, len(mask), PART_BLOCK_CELLS):
            own = mask[start : start + PART_BLOCK_CELLS]
            if own.any():
                rows = self.part.rows(start, start + len(own))
                pieces.append(rows if own.all() else Csr.of(rows.to_scipy(self.part.shape[1])[own]))
        return stack(pieces).widened()


def pools_in_files(source: Source, pools: Pools) -> list[InFile]:
    found, first, pool = [], 0, pools.pool
    for part in source.parts:
        own = np.setdiff1d(pool[first : first + part.shape[0]], [-1]).tolist()
        found += [InFile(number, part, first) for number in own] * (len(own) <= _MOST_READS)
        first += part.shape[0]
    return found


class PooledRows(Sent):
    """Some cells of a block, sorted by pool."""

    lengths: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    def to_csr(self) -> Csr:
        return Csr(np.append(0, np.cumsum(self.lengths)), self.indices, self.data).widened()


def by_pool(
    runner: Runner, source: Source, pools: Pools, wanted: Sequence[int]
) -> Shuffle[PooledRows]:
    """Routes the cells of the `wanted` pools, which are the receivers in that order."""
    receiver = np.full(len(pools.stream) + 1, -1)
    receiver[list(wanted)] = np.arange(len(wanted))
    sent = runner.map("pooled", _sort_block, source.n_blocks, source, pools, receiver)
    return shuffle(runner, sent, "lengths", "indices", "data")


def _sort_block(index: int, source: Source, pools: Pools, receivers: np.ndarray) -> PooledRows:
    receiver = receivers[pools.rows(*source.span(index)).pool]
    order = np.argsort(receiver, kind="stable")[np.count_nonzero(receiver < 0) :]
    counts = source.block(index) if len(order) else no_cells()
    rows = Csr.of(counts.to_scipy(source.shape[1])[order])
    first = np.searchsorted(receiver[order], np.arange(receivers.max() + 2))
    return PooledRows(
        first=np.c_[first, rows.indptr[first], rows.indptr[first]],
        lengths=np.diff(rows.indptr),
        indices=narrow(rows.indices),
        data=narrow(rows.data),
    )
