"""From a block of counts to the transformed values of chosen genes."""

import math
from dataclasses import dataclass

import numpy as np

from cellsne.core import elementary
from cellsne.core.sparse import Csr, SparseRows
from cellsne.kernels.arguments import typed
from cellsne.kernels.preprocess import counts as kernels
from cellsne.kernels.vector.simd import LANES
from cellsne.preprocess.sums import cell_sums, kernel_arrays, reciprocal

_SMALL_COUNTS = 24


@dataclass(frozen=True)
class Transform:
    """What is done to each value."""

    # "log1p", "arcsinh", "none", or "logged": none, for values known to be on the log1p scale.
    kind: str
    target_sum: float = 1.0
    cofactor: float = 1.0
    # Of "logged" values. None stands for e.
    log_base: float | None = None

    def apply(
        self, counts: Csr, cells: np.ndarray, genes: np.ndarray, depth_genes: np.ndarray
    ) -> Csr:
        """Transformed values of the masked `cells` and `genes`. Depth is over `depth_genes`."""
        chosen = select(counts, cells, genes)
        if self.kind in ("none", "logged"):
            return chosen
        if self.kind == "log1p":
            factors = self.factors(cell_sums(counts, depth_genes)[1][cells])
        else:
            factors = np.ones(len(chosen.indptr) - 1)
        # Nearly all counts are small, so each cell's logarithms of those are taken once.
        table = self.of_scaled(np.arange(_SMALL_COUNTS) * factors[:, None])
        places, others = np.empty(len(chosen.data), np.int64), np.empty(len(chosen.data))
        found = kernels.replace_small(chosen.indptr, chosen.data, factors, table, places, others)
        chosen.data[places[:found]] = self.of_scaled(others[:found])
        return chosen

    def factors(self, depths: np.ndarray) -> np.ndarray:
        """What each cell's values are first multiplied by."""
        return (
            self.target_sum * reciprocal(depths) if self.kind == "log1p" else np.ones(len(depths))
        )

    def of_scaled(self, values: np.ndarray) -> np.ndarray:
        """The transform of float64 values that are scaled already. It writes over `values`."""
        if self.kind == "log1p":
            elementary.log1p(values, out=values)
        elif self.kind == "arcsinh":
            elementary.arcsinh(values / self.cofactor, out=values)
        return values.astype(np.float32)

    def undone(self, values: np.ndarray) -> np.ndarray:
        """Transformed values, back on a linear scale."""
        if self.kind == "arcsinh":
            return self.cofactor * elementary.sinh(values)
        return values if self.kind == "none" else elementary.expm1(self.in_nats(values))

    def in_nats(self, values: np.ndarray) -> np.ndarray:
        """Logged values as natural logarithms."""
        return values if self.log_base is None else values * np.float64(math.log(self.log_base))

    def unlogged(self, matrix: Csr) -> Csr:
        """The input on a linear scale, where shares and dispersions have their usual meaning."""
        if self.kind != "logged":
            return matrix
        return with_values(matrix, self.undone(matrix.data))


def with_values(matrix: Csr, values: np.ndarray) -> Csr:
    return Csr(matrix.indptr, matrix.indices, values.astype(np.float32))


def select(matrix: Csr, cells: np.ndarray, genes: np.ndarray) -> Csr:
    """The rows and columns of two masks."""
    rows = np.flatnonzero(cells)
    if genes.all():
        # Whole rows are copied several times as fast.
        return Csr.of(matrix.to_scipy(len(genes))[rows]).widened()
    numbers = (np.cumsum(genes) * genes).astype(np.int32)
    indptr = np.empty(len(rows) + 1, np.int64)
    indices = np.empty(len(matrix.data) + LANES, np.int32)
    data = np.empty(len(indices), np.float32)
    kernels.select(*kernel_arrays(matrix), typed(rows, np.int64), numbers, indptr, indices, data)
    return Csr(indptr, indices[: indptr[-1]], data[: indptr[-1]])


def no_cells() -> Csr:
    return Csr(np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0, np.float32))


def to_sparse_rows(matrix: Csr, genes: int) -> SparseRows:
    """A matrix as a task's result, with indices no wider than its `genes` need."""
    indices = matrix.indices.astype(np.min_scalar_type(genes))
    return SparseRows(indptr=matrix.indptr, indices=indices, data=matrix.data)
