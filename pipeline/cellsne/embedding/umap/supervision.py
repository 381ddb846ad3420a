"""Supervised UMAP: known classes weaken the edges between them."""

import math

import numpy as np
from scipy import sparse

from cellsne.core.sparse import Csr


def with_classes(graph: Csr, classes: np.ndarray, target_weight: float) -> Csr:
    """The graph cut down by `classes`, whole numbers in which -1 is unknown, as in umap-learn.

    Each cell's heaviest edge is then raised to 1 again, so that none comes loose.
    """
    cells = len(classes)
    own, other = np.repeat(classes, np.diff(graph.indptr)), classes[graph.indices]
    across = math.exp(-2.5 / (1 - target_weight)) if target_weight < 1 else 0
    factor = np.where((own < 0) | (other < 0), math.exp(-1), np.where(own == other, 1, across))
    weakened = graph._replace(data=graph.data * factor).to_scipy(cells).sorted_indices()
    heaviest = weakened.max(axis=1).toarray().ravel()
    raised = sparse.diags(1 / np.where(heaviest > 0, heaviest, 1)) @ weakened
    return Csr.of((raised + raised.T - raised.multiply(raised.T)).tocsr()).widened()
