"""How far a new cell is from the cells of a run, against how far those are from one another."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from cellsne.core.sparse import Csr, stack
from cellsne.preprocess.components import Expression
from cellsne.stages import normalize, pca
from cellsne.stages.contract import Results

NEAREST_FEW = 5
USUAL_SHARE = 0.99
_SAMPLE_CELLS, _SAMPLE_BLOCKS = 2000, 16


@dataclass(frozen=True)
class NoveltyScorer:
    """Distance is taken from a cell's expression to its neighbours' principal components.

    The components know nothing of a type that the run lacks, so such a cell often lands near some
    other type in their space. What they leave unexplained then gives it away.
    """

    reference: np.ndarray
    # Of a sample of the run's cells. A stored representation has no expression.
    mean_expression: np.ndarray | None
    mean_scores: np.ndarray
    usual: float = 1

    @classmethod
    def of(
        cls, run: Results, reference: np.ndarray, search: Callable[[np.ndarray, int], np.ndarray]
    ) -> Self:
        """`search(rows, k)` gives the indices of each row's nearest cells in `reference`."""
        scores, expression = _sample(run)
        genes = run[normalize.STAGE].genes
        mean = None
        if expression is not None:
            mean = np.bincount(expression.indices, expression.data, genes) / len(scores)
        plain = cls(reference, mean, scores.mean(axis=0, dtype=np.float64))
        others = search(scores, NEAREST_FEW + 1)[:, 1:]
        distances = plain.measure(scores, plain.unexplained(scores, expression), others)
        usual = max(float(np.quantile(distances, USUAL_SHARE)), 1e-30)
        return cls(reference, mean, plain.mean_scores, usual)

    def unexplained(self, scores: np.ndarray, expression: Csr | None) -> np.ndarray:
        """The length of each cell's expression outside the space of the components."""
        mean = self.mean_expression
        if mean is None or expression is None:
            return np.zeros(len(scores))
        values = expression.data.astype(np.float64)
        cell = np.repeat(np.arange(len(scores)), np.diff(expression.indptr))
        squared = np.bincount(cell, values * (values - 2 * mean[expression.indices]), len(scores))
        squared = squared + mean @ mean - np.square(scores - self.mean_scores).sum(axis=1)
        return np.sqrt(squared.clip(0))

    def measure(self, scores: np.ndarray, unexplained: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Above 1 for a cell that is farther from the cells `near` it than is usual."""
        offsets = self.reference[near[:, :NEAREST_FEW]] - scores[:, None]
        within = np.linalg.norm(offsets.astype(np.float64), axis=2).mean(axis=1)
        return np.hypot(within, unexplained) / self.usual


def _sample(run: Results) -> tuple[np.ndarray, Csr | None]:
    """The scores and the scaled expression of cells from across the run."""
    components, normalized = run[pca.STAGE], run[normalize.STAGE]
    filled = [index for index, block in enumerate(components.representation) if len(block.x)]
    chosen = filled[:: -(-len(filled) // _SAMPLE_BLOCKS)]
    scores = np.concatenate([components.representation[index].x for index in chosen])
    stride = -(-len(scores) // _SAMPLE_CELLS)
    if normalized.matrix is None:
        return scores[::stride], None
    cells, genes = run.kept.cells, normalized.genes
    expression = Expression(normalized.matrix, cells, genes, components.scaling)
    rows = stack([expression.read(index) for index in chosen]).to_scipy(genes)[::stride]
    return scores[::stride], Csr.of(rows)
