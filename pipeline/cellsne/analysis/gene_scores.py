"""Scores of gene sets, as `scanpy.tl.score_genes` defines them.

A cell's score is its mean value over the set, less its mean over control genes of like abundance.
One pass over the blocks gives each gene's mean, from which the controls are drawn. The scores are
then linear in a block's rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellsne.core.sparse import Csr
from cellsne.errors import InputError

CONTROL_SIZE = 50
BINS = 25
PHASES = ("G1", "G2M", "S")


def gene_totals(block: Csr, genes: int) -> np.ndarray:
    """Each gene's sum over the rows of a block."""
    return np.bincount(block.indices, block.data, genes)


def control_genes(
    means: np.ndarray,
    genes: np.ndarray,
    size: int = CONTROL_SIZE,
    bins: int = BINS,
    seed: int | None = 0,
    pool: np.ndarray | None = None,
    draws_own: bool = True,
) -> np.ndarray:
    """The places of `size` genes from each bin of abundance that holds one of `genes`.

    The draws are those that Scanpy makes from the same seed. `pool` limits the genes to draw from.
    With `draws_own`, one of `genes` may be drawn, and is then dropped.
    """
    pool = np.arange(len(means)) if pool is None else pool
    pool = pool[np.isfinite(means[pool])]
    ordered = np.sort(means[pool])
    width = max(round(len(pool) / (bins - 1)), 1)
    bin_of = (ordered.searchsorted(means) + 1) // width
    pool = pool if draws_own else pool[~np.isin(pool, genes)]
    random, drawn = np.random.RandomState(seed), []
    for number in np.unique(bin_of[genes]):
        alike = pool[bin_of[pool] == number]
        drawn.append(random.choice(alike, size, replace=False) if size < len(alike) else alike)
    controls = np.setdiff1d(np.concatenate(drawn), genes)
    if not len(controls):
        raise InputError(
            f"No other of the {len(pool):,} genes is about as abundant as those to be scored.",
            "A score needs control genes. Give an input with more genes, or a smaller set.",
        )
    return controls


@dataclass(frozen=True)
class Weights:
    """What each gene adds to each score."""

    table: np.ndarray  # (genes, sets)

    @classmethod
    def of(
        cls, sets: Sequence[np.ndarray], controls: Sequence[np.ndarray], genes: int
    ) -> "Weights":
        """Both lists hold places among the `genes`, without repeats."""
        table = np.zeros((genes, len(sets)))
        for column, own, others in zip(table.T, sets, controls, strict=True):
            column[own], column[others] = 1 / len(own), -1 / len(others)
        return cls(table)

    def scores(self, block: Csr) -> np.ndarray:
        """(cells, sets). SciPy adds each row's terms in their order, on any CPU."""
        return block.to_scipy(len(self.table)) @ self.table


def phases(s_score: np.ndarray, g2m_score: np.ndarray) -> pd.Categorical:
    """The phase of the higher score, or G1 where both are negative."""
    codes = np.where((s_score < 0) & (g2m_score < 0), 0, np.where(g2m_score > s_score, 1, 2))
    return pd.Categorical.from_codes(codes, pd.Index(PHASES, dtype=object))
