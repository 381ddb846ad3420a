"""Transformed counts in about a third of the bytes, and without loss."""

import numpy as np

from cellsne.core.records import OPTIONAL
from cellsne.core.sparse import Csr, SparseRows
from cellsne.kernels.arguments import typed
from cellsne.kernels.preprocess import counts as kernels
from cellsne.preprocess.expression import Transform, select
from cellsne.preprocess.sums import cell_sums

MOST_GENES = 2**16 // kernels.CODES


class Values(SparseRows):
    """A block has either the first two or the last three, as `kernels.counts.encode` describes."""

    indices: np.ndarray = OPTIONAL
    data: np.ndarray = OPTIONAL
    entries: np.ndarray = OPTIONAL  # uint16
    table: np.ndarray = OPTIONAL
    others: np.ndarray = OPTIONAL

    def to_csr(self) -> Csr:
        try:
            entries = typed(self.entries, np.uint16)
        except KeyError:
            return super().to_csr()
        indptr, others = typed(self.indptr, np.int64), np.append(self.others, np.float32(0))
        indices, data = np.empty(len(entries), np.int32), np.empty(len(entries), np.float32)
        kernels.decode(indptr, entries, typed(self.table, np.float32), others, indices, data)
        return Csr(indptr, indices, data)


def coded(
    transform: Transform, counts: Csr, cells: np.ndarray, genes: np.ndarray, depth_genes: np.ndarray
) -> Values:
    """What `transform.apply` gives, for counts and at most `MOST_GENES` genes."""
    chosen = select(counts, cells, genes)
    factors = transform.factors(cell_sums(counts, depth_genes)[1][cells])
    entries, others = np.empty(len(chosen.data), np.uint16), np.empty(len(chosen.data) + 1)
    found = kernels.encode(*chosen, factors, entries, others)
    return Values(
        indptr=chosen.indptr,
        entries=entries,
        table=transform.of_scaled(np.arange(kernels.CODES) * factors[:, None]),
        others=transform.of_scaled(others[:found]),
    )
