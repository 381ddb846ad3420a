"""Sums of counts within pools of cells, where a pool is one sample's cells of one group."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cellsne.core.sparse import Csr, SparseRows, narrow
from cellsne.kernels.analysis.group_sums import add_rows
from cellsne.kernels.arguments import typed
from cellsne.preprocess.sums import kernel_arrays

# The most sums that a task holds as a dense table.
TABLE_VALUES = 2**24


class PoolSums(SparseRows):
    """A row for each pool that has cells in some blocks. The sums are exact for counts."""

    pools: np.ndarray  # rising


def sum_pools(
    block: Callable[[int], Csr],
    pools: Mapping[int, np.ndarray],
    genes: int,
    table_values: int = TABLE_VALUES,
) -> PoolSums:
    """`pools` has, for each block to read, each cell's pool or -1.

    Neighbouring cells usually come from few samples, so one table holds all their pools. If not,
    the blocks are read once for each table.
    """
    present = np.setdiff1d(np.concatenate(list(pools.values())), [-1])
    step = max(table_values // genes, 1)
    lengths, indices, data = [0], [np.empty(0, np.uint8)], [np.empty(0, np.uint8)]
    for start in range(0, len(present), step):
        some = present[start : start + step]
        table = np.zeros((len(some), genes))
        for index, own in pools.items():
            if (inside := (own >= some[0]) & (own <= some[-1])).any():
                rows = typed(np.where(inside, some.searchsorted(own), -1), np.int32)
                add_rows(*kernel_arrays(block(index)), rows, table)
        for row in table:
            seen = np.flatnonzero(row != 0)
            lengths.append(len(seen))
            indices.append(seen.astype(np.min_scalar_type(genes)))
            data.append(narrow(row[seen]))
    return PoolSums(
        pools=present,
        indptr=np.cumsum(lengths),
        indices=np.concatenate(indices),
        data=np.concatenate(data),
    )


def gather(parts: Sequence[PoolSums], pools: range, genes: int) -> np.ndarray:
    """The total (pools, genes) of consecutive pools. Only their rows are read."""
    total = np.zeros((len(pools), genes))
    for part in parts:
        own = part.pools
        first, last = own.searchsorted([pools.start, pools.stop])
        if first < last:
            ends = part.indptr[first : last + 1]
            entries = part.rows(int(ends[0]), int(ends[-1]))
            rows = np.repeat(own[first:last] - pools.start, np.diff(ends))
            total[rows, entries.indices] += entries.data
    return total
