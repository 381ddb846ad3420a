"""Marker genes: Wilcoxon's rank-sum test of each group of cells against the rest.

The statistics are those of `scanpy.tl.rank_genes_groups(method="wilcoxon")` at its defaults.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from cellsne.celltypes.by_gene import GeneChunk, sorted_genes
from cellsne.kernels import by_gene as kernels
from cellsne.preprocess.expression import Transform

# Non-zeros, and genes, that one task ranks.
BAND_ENTRIES = 1 << 24
_BAND_GENES = 4096
_STRONGEST = 100


def bands_of(lengths: np.ndarray) -> list[range]:
    """Runs of genes with about as many non-zeros each."""
    band = (np.cumsum(lengths) - lengths) // BAND_ENTRIES + np.arange(len(lengths)) // _BAND_GENES
    cuts = (np.flatnonzero(np.diff(band)) + 1).tolist()
    return [range(*ends) for ends in pairwise([0, *cuts, len(lengths)])]


def rank_sums(
    chunks: Sequence[GeneChunk],
    genes: range,
    lengths: np.ndarray,
    groups: np.ndarray,
    parents: np.ndarray,
) -> np.ndarray:
    """The sums (genes, classes, 3) over classes of cells, which may overlap.

    `groups` cuts the cells into their intersections, and `parents` (groups, groupings) gives the
    classes to which each belongs.
    """
    sums = np.zeros((len(genes), parents.max() + 1, 3))
    places = (3 * parents.T[..., None] + np.arange(3)).reshape(parents.shape[1], -1)
    for row, keys in zip(sums, sorted_genes(chunks, genes, lengths, groups), strict=True):
        if len(keys):
            of_groups = np.zeros((len(parents), 3))
            kernels.sum_ranks(keys, len(groups), of_groups)
            for place in places:
                row += np.bincount(place, of_groups.ravel(), row.size).reshape(row.shape)
    return sums


@dataclass(frozen=True)
class RankTest:
    """Each statistic is (groups, genes)."""

    # These two have a last row for the cells of no group, which count among the rest.
    sums: np.ndarray  # (groups + 1, genes, 3)
    sizes: np.ndarray
    transform: Transform

    @cached_property
    def scores(self) -> np.ndarray:
        ranks, cells, own = self.sums[..., kernels.RANKS], self.sizes.sum(), self.sizes[:-1, None]
        excess = ranks[:-1] - own * ranks.sum(axis=0) / cells
        spread = np.sqrt(own / 12 * (cells - own) * (cells + 1))
        return np.divide(excess, spread, out=np.zeros_like(excess), where=spread > 0)

    @cached_property
    def order(self) -> np.ndarray:
        """Each group's genes, from the highest score."""
        return np.argsort(-self.scores, axis=1, kind="stable")

    @cached_property
    def p_values(self) -> np.ndarray:
        from scipy.special import ndtr

        return 2 * ndtr(-np.abs(self.scores))

    @cached_property
    def adjusted_p_values(self) -> np.ndarray:
        """By Benjamini and Hochberg's rule, within each group."""
        falling = np.argsort(-self.p_values, axis=1)
        genes = falling.shape[1]
        raised = np.take_along_axis(self.p_values, falling, 1) * genes / np.arange(genes, 0, -1)
        adjusted = np.empty_like(raised)
        np.put_along_axis(adjusted, falling, np.minimum.accumulate(raised, axis=1), 1)
        return adjusted

    @cached_property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """In the group, and in the rest."""
        return self._per_cell(kernels.TOTAL)

    @cached_property
    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the cells that express the gene: in the group, and in the rest."""
        return self._per_cell(kernels.EXPRESSING)

    @cached_property
    def log_fold_changes(self) -> np.ndarray:
        """NaN for centred values, whose means can differ in sign."""
        own, rest = (self.transform.undone(mean) + 1e-9 for mean in self.means)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.log2(own / rest)

    def specific_genes(self, eligible: np.ndarray, count: int) -> list[list[int]]:
        """For each group, the eligible genes that tell it best.

        The highest scores go to abundant genes that all cells have. So the strongest markers are
        ranked again, by how many more cells express them, and how much more, than in the other
        groups. Those count equally, or a large one would hide what its small sisters share.
        """
        leads = [_lead(values[0]) for values in (self.shares, self.means)]
        merit = (np.maximum(leads[0], 0) + 0.05) * leads[1]
        chosen = []
        for group, order in enumerate(self.order):
            strongest = order[eligible[order] & (self.scores[group, order] > 0)][:_STRONGEST]
            best = np.argsort(-merit[group, strongest], kind="stable")[:count]
            chosen.append(strongest[best].tolist())
        return chosen

    def _per_cell(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        sums, own = self.sums[..., column], self.sizes[:-1, None]
        return sums[:-1] / own, (sums.sum(axis=0) - sums[:-1]) / np.maximum(
            self.sizes.sum() - own, 1
        )


def _lead(values: np.ndarray) -> np.ndarray:
    """Of each group over the mean of the others and, as much, over the strongest of them."""
    ordered = np.sort(values, axis=0)
    rival = np.where(values == ordered[-1], ordered[max(len(values) - 2, 0)], ordered[-1])
    others = (values.sum(axis=0) - values) / max(len(values) - 1, 1)
    return values - (others + rival) / 2
