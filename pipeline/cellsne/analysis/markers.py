"""Marker genes: Wilcoxon's rank-sum test of each group of cells against the rest.

The statistics are those of `scanpy.tl.rank_genes_groups(method="wilcoxon")` at its defaults.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellsne.kernels.analysis import rank_sums as kernels
from cellsne.preprocess.expression import Transform

_STRONGEST = 100


@dataclass(frozen=True)
class RankTest:
    """Each statistic is (groups, genes)."""

    # These two have a last row for the cells of no group, which count among the rest.
    sums: np.ndarray  # (groups + 1, genes, 3)
    sizes: np.ndarray
    transform: Transform
    # For each gene, the `tie_sums` by which its scores are corrected.
    ties: np.ndarray | None = None

    @cached_property
    def scores(self) -> np.ndarray:
        ranks, cells, own = self.sums[..., kernels.RANKS], self.sizes.sum(), self.sizes[:-1, None]
        excess = ranks[:-1] - own * ranks.sum(axis=0) / cells
        spread = np.sqrt(own / 12 * (cells - own) * (cells + 1))
        if self.ties is not None:
            spread = spread * np.sqrt(np.maximum(1 - self.ties / (float(cells) ** 3 - cells), 0))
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
        """The p values, adjusted within each group by Benjamini and Hochberg's rule."""
        falling = np.argsort(-self.p_values, axis=1)
        genes = falling.shape[1]
        raised = np.take_along_axis(self.p_values, falling, 1) * genes / np.arange(genes, 0, -1)
        adjusted = np.empty_like(raised)
        np.put_along_axis(adjusted, falling, np.minimum.accumulate(raised, axis=1), 1)
        return adjusted

    @cached_property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Each gene's mean in the group, and its mean in the rest."""
        return self._per_cell(kernels.TOTAL)

    @cached_property
    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of cells that express each gene, in the group and in the rest."""
        return self._per_cell(kernels.EXPRESSING)

    @cached_property
    def log_fold_changes(self) -> np.ndarray:
        """NaN for centred values, whose means can differ in sign."""
        own, rest = (self.transform.undone(mean) + 1e-9 for mean in self.means)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.log2(own / rest)

    @cached_property
    def specificity(self) -> np.ndarray:
        """How well a gene tells a group from the other groups; above 0 if it speaks for it.

        The highest scores go to abundant genes that all cells have. This is how many more cells
        express the gene, times how much more, than in the other groups. Those count equally, or a
        large one would hide what its small sisters share.
        """
        # The cells of no group are all that a lone group can be set against.
        rows = slice(-1) if len(self.sizes) > 2 else slice(None)
        own = self.sums[rows] / np.maximum(self.sizes[rows, None, None], 1)
        return _specificity(own)[: len(self.sizes) - 1]

    def specific_genes(self, eligible: np.ndarray, count: int) -> list[list[int]]:
        """For each group, the most specific of its strongest eligible markers."""
        strongest = [_strongest(np.where(eligible, scores, 0)) for scores in self.scores]
        candidates = np.unique(np.concatenate(strongest))
        merits = _specificity(self.sums[:-1, candidates] / self.sizes[:-1, None, None])
        return [
            genes[
                np.argsort(-merit[candidates.searchsorted(genes)], kind="stable")[:count]
            ].tolist()
            for genes, merit in zip(strongest, merits, strict=True)
        ]

    def _per_cell(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        sums, own = self.sums[..., column], self.sizes[:-1, None]
        return sums[:-1] / own, (sums.sum(axis=0) - sums[:-1]) / np.maximum(
            self.sizes.sum() - own, 1
        )


def _strongest(scores: np.ndarray) -> np.ndarray:
    """The places of the highest positive scores, falling."""
    least = np.sort(scores)[-_STRONGEST:][0]
    places = np.flatnonzero((scores >= least) & (scores > 0))
    return places[np.argsort(-scores[places], kind="stable")[:_STRONGEST]]


def _specificity(means: np.ndarray) -> np.ndarray:
    wider, higher = lead(means[..., kernels.EXPRESSING]), lead(means[..., kernels.TOTAL])
    return (np.maximum(wider, 0) + 0.05) * higher


def lead(values: np.ndarray) -> np.ndarray:
    """How far each group exceeds the others: half their mean, and half their largest."""
    ordered = np.sort(values, axis=0)
    rival = np.where(values == ordered[-1], ordered[max(len(values) - 2, 0)], ordered[-1])
    others = (values.sum(axis=0) - values) / max(len(values) - 1, 1)
    return values - (others + rival) / 2
