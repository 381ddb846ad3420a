"""Marker genes estimated from the principal components, for groups that have no test."""

import numpy as np

from cellsne.core.groups import Groups


def marker_genes(groups: Groups, scores: np.ndarray, loadings: np.ndarray, top: int) -> np.ndarray:
    """Indices (groups, top) of the genes that most set each group apart.

    A group's mean expression is rebuilt from its mean PC scores, which spares a pass over the
    matrix. A gene counts by its lead over the mean of all groups and, less, over the strongest
    other one: a gene shared with a sister group still tells the cell type.
    """
    means = groups.means(scores) @ loadings.T
    ordered = np.sort(means, axis=0)
    best, second = ordered[-1], ordered[max(len(means) - 2, 0)]
    lead = means - 0.75 * means.mean(axis=0) - 0.25 * np.where(means == best, second, best)
    return np.argsort(-lead, axis=1, kind="stable")[:, :top]
