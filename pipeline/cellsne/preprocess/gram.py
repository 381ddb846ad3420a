"""XᵀX of a sparse matrix, added up block by block."""

from collections.abc import Iterable

import numpy as np

from cellsne.core.sparse import Csr
from cellsne.kernels.preprocess import products
from cellsne.kernels.vector.strips import STRIP
from cellsne.kernels.vector.tiles import aligned_zeros
from cellsne.preprocess.sums import kernel_arrays

# A block with a larger share of non-zeros is multiplied by BLAS, as a dense matrix.
DENSE_SHARE = 0.2
# In any other, a gene seen in a larger share of the cells is a dense column. That changes no bit.
COMMON_SHARE = 0.12
# Cells multiplied at a time, so that their entries stay in cache.
SLAB = 1024


class RunningGram:
    def __init__(self, genes: int) -> None:
        self._genes = genes
        self._triangle = np.zeros(genes * (genes + 1) // 2)
        # While this is set, it holds the sums in place of `_triangle`.
        self._split: products.SplitGram | None = None

    def add(self, matrix: Csr) -> None:
        if len(matrix.data) > DENSE_SHARE * self._genes * (len(matrix.indptr) - 1):
            self._add_dense(matrix)
        elif len(matrix.data):
            self._add_sparse(matrix)

    def triangle(self) -> np.ndarray:
        """The lower half, packed row after row."""
        if self._split is not None:
            products.copy_gram(self._split, self._triangle, True)
            self._split = None
        return self._triangle

    def _add_sparse(self, matrix: Csr) -> None:
        if self._split is None:
            self._split = self._split_like(matrix)
        for slab in _slabs(matrix):
            scratch = products.new_gram_scratch(len(slab.indptr) - 1, self._genes, len(slab.data))
            products.add_gram(*kernel_arrays(slab), self._split, scratch)

    def _split_like(self, matrix: Csr) -> products.SplitGram:
        seen = np.bincount(matrix.indices, minlength=self._genes)
        is_rare = seen < COMMON_SHARE * (len(matrix.indptr) - 1)
        rare = int(is_rare.sum())
        # A gene is multiplied with the strips before its own, so the commonest have the fewest.
        order = np.argsort(np.where(is_rare, 0, -seen), kind="stable")
        split = products.SplitGram(
            place=np.argsort(order).astype(np.uint32),
            common=self._genes - rare,
            strips=aligned_zeros((-(-(self._genes - rare) // STRIP) * self._genes * STRIP,), float),
            triangle=np.zeros(rare * (rare + 1) // 2),
        )
        if self._triangle.any():
            products.copy_gram(split, self._triangle, False)
        return split

    def _add_dense(self, matrix: Csr) -> None:
        triangle, lower = self.triangle(), np.tri(self._genes, dtype=bool)
        for slab in _slabs(matrix):
            lengths = np.diff(slab.indptr)
            values = np.zeros((len(lengths), self._genes))
            values[np.repeat(np.arange(len(lengths)), lengths), slab.indices] = slab.data
            triangle += (values.T @ values)[lower]


def _slabs(matrix: Csr) -> Iterable[Csr]:
    for start in range(0, len(matrix.indptr) - 1, SLAB):
        indptr = matrix.indptr[start : start + SLAB + 1]
        entries = slice(indptr[0], indptr[-1])
        yield Csr(indptr - indptr[0], matrix.indices[entries], matrix.data[entries])
