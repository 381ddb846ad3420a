"""Quality measures of cells, the limits on them, and limits that a sample's own cells suggest."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from cellsne.core import elementary
from cellsne.core.sparse import Csr
from cellsne.preprocess.sums import cell_sums

# Each limit on cells: the measure that it bounds, and how the cells that fail it are described.
LIMITS = {
    "min_genes": ("n_genes_by_counts", "under {} genes"),
    "max_genes": ("n_genes_by_counts", "over {} genes"),
    "min_counts": ("total_counts", "under {} counts"),
    "max_counts": ("total_counts", "over {} counts"),
    "max_mito": ("pct_counts_mt", "over {}% mitochondrial counts"),
}
# An outlier lies this many robust standard deviations from its sample's median.
DEVIATIONS = 3
# In a clean sample, or one of nuclei, the outliers below this share are not dying cells.
LEAST_MITO_LIMIT = 5.0
# Fewer cells say too little of a sample's distribution.
FEWEST_CELLS = 30


def measure_cells(counts: Csr, mitochondrial: np.ndarray) -> np.ndarray:
    """(cells, 3): genes, counts and mitochondrial counts."""
    return np.c_[np.diff(counts.indptr), *cell_sums(counts, mitochondrial)]


def as_columns(measures: np.ndarray) -> dict[str, np.ndarray]:
    """The cells' measures, under Scanpy's names for them."""
    genes, total, mitochondrial = measures.T
    return {
        "n_genes_by_counts": genes.astype(np.int32),
        "total_counts": total,
        "total_counts_mt": mitochondrial,
        "pct_counts_mt": 100 * mitochondrial / np.where(total == 0, 1, total),
    }


def drop_reasons(columns: Mapping[str, np.ndarray], limits: Mapping[str, Any]) -> np.ndarray:
    """For each cell, the number of the first limit that it fails, from 1; 0 if it is kept.

    A limit is one number, or one for each cell, in which NaN is no limit.
    """
    reasons = np.zeros(len(columns["total_counts"]), np.uint8)
    for number, (name, limit) in enumerate(limits.items(), 1):
        values = columns[LIMITS[name][0]]
        fails = values < limit if name.startswith("min") else values > limit
        reasons[fails & (reasons == 0)] = number
    return reasons


def outlier_limits(measures: np.ndarray, least_genes: float) -> dict[str, float]:
    """The limits that cut off one sample's poor cells. Rich ones are left to the doublet scores.

    Barcodes with under `least_genes` are empty droplets, which have no say and never pass.
    """
    columns = as_columns(measures[measures[:, 0] >= max(least_genes, 1)])
    if len(columns["total_counts"]) < FEWEST_CELLS:
        return {}
    genes, counts = (
        float(np.floor(elementary.exp(_bound(elementary.log(columns[name]), -DEVIATIONS))))
        for name in ("n_genes_by_counts", "total_counts")
    )
    limits = {"min_genes": max(genes, least_genes), "min_counts": counts}
    if columns["total_counts_mt"].any():
        highest = np.ceil(10 * _bound(columns["pct_counts_mt"], DEVIATIONS)) / 10
        limits["max_mito"] = float(np.clip(highest, LEAST_MITO_LIMIT, 100))
    return limits


def _bound(values: np.ndarray, deviations: float) -> float:
    """The value that lies so many scaled median absolute deviations from the median."""
    median = np.median(values)
    return float(median + deviations * np.median(abs(values - median)) / NormalDist().inv_cdf(0.75))
