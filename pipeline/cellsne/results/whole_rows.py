"""Transformed values of every gene, as `.raw` and the report hold them."""

import numpy as np

from cellsne.core.sparse import Csr
from cellsne.kernels.arguments import typed
from cellsne.kernels.whole_rows import SMALL_COUNTS, log1p_rows
from cellsne.preprocess.expression import Transform
from cellsne.preprocess.sums import cell_sums, kernel_arrays


def whole_rows(
    transform: Transform, counts: Csr, cells: np.ndarray, depth_genes: np.ndarray
) -> Csr:
    """What `transform.apply` gives for all genes, in a third of the time if they are counts."""
    if transform.kind != "log1p":
        return transform.apply(counts, cells, np.ones_like(depth_genes), depth_genes)
    rows = typed(np.flatnonzero(cells), np.int64)
    factors = transform.factors(cell_sums(counts, depth_genes)[1][rows])
    indptr = np.r_[0, np.cumsum(np.diff(counts.indptr)[rows], dtype=np.int64)]
    indices, data = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32)
    table = np.empty(SMALL_COUNTS, np.float32)
    log1p_rows(*kernel_arrays(counts), rows, factors, table, indices, data)
    return Csr(indptr, indices, data)
