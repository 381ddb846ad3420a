"""Analytic Pearson residuals of a negative binomial model, summed without being stored."""

import numpy as np

from cellsne.kernels._jit import kernel


@kernel
def add_residual_sums(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    groups: np.ndarray,
    depths: np.ndarray,
    shares: np.ndarray,
    theta: float,
    clip: float,
    sums: np.ndarray,
) -> None:
    """Add each gene's clipped residuals and their squares to `sums` (groups, 2, genes).

    A cell is expected to hold its depth times its group's `shares` (groups, genes). Cells of
    group -1 are skipped, and a gene of share 0 has no residual.
    """
    counts = np.zeros(shares.shape[1])
    for cell in range(len(indptr) - 1):
        group, depth = groups[cell], depths[cell]
        if group < 0:
            continue
        for k in range(indptr[cell], indptr[cell + 1]):
            counts[indices[k]] = data[k]
        share, totals, squares = shares[group], sums[group, 0], sums[group, 1]
        for gene in range(len(counts)):
            expected = depth * share[gene]
            residual = (counts[gene] - expected) / np.sqrt(expected * (1 + expected * (1 / theta)))
            residual = min(max(residual, -clip), clip) if expected > 0 else 0.0
            totals[gene] += residual
            squares[gene] += residual * residual
            counts[gene] = 0
