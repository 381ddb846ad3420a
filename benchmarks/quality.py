"""How faithful a map is, by measures that use none of cellsne's code."""

from functools import cached_property

import numba
import numpy as np
import scipy.sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from sklearn.manifold._t_sne import _joint_probabilities_nn
from sklearn.neighbors import NearestNeighbors

PERPLEXITY = 30
# Above this, neighbours are scored on a sample of cells, and the KL, which needs all, is left out.
WHOLE_UP_TO = 120_000
# Up to this many columns a k-d tree finds the exact neighbours of any number of cells.
NARROW_UP_TO = 10


@numba.njit(parallel=True, fastmath=True)
def _z(axes: np.ndarray) -> float:
    z = 0.0
    for i in numba.prange(axes.shape[1]):
        row = np.float32(0)
        for j in range(axes.shape[1]):
            a, b, c = axes[0, i] - axes[0, j], axes[1, i] - axes[1, j], axes[2, i] - axes[2, j]
            row += np.float32(1) / (np.float32(1) + a * a + b * b + c * c)
        z += row - 1
    return z


COLUMNS = "10 nearest kept", "KL", "rank", "1% kept", "1% of own class"


class Judge:
    """Scores maps of one input against its exact neighbours."""

    def __init__(self, x: np.ndarray, labels: np.ndarray | None = None) -> None:
        rng, narrow = np.random.default_rng(0), x.shape[1] <= NARROW_UP_TO
        whole = narrow or len(x) <= WHOLE_UP_TO
        self.x, self.labels = x, labels
        self.scored = np.arange(len(x)) if whole else rng.choice(len(x), 5000, replace=False)
        self.paired = rng.choice(len(x), min(len(x), 2000), replace=False)
        if narrow:
            distances, indices = KDTree(x).query(x, 3 * PERPLEXITY + 1, workers=-1)
        else:
            search = NearestNeighbors(n_neighbors=3 * PERPLEXITY + 1, algorithm="brute").fit(x)
            distances, indices = search.kneighbors(x[self.scored])
        self.tenth = distances[:, 10]
        self.p = None
        if whole:
            others = np.argsort(indices == self.scored[:, None], axis=1, kind="stable")[:, :-1]
            squared = np.take_along_axis(distances, others, 1).ravel() ** 2
            columns = np.take_along_axis(indices, others, 1).ravel()
            starts = np.arange(len(x) + 1) * others.shape[1]
            graph = scipy.sparse.csr_matrix((squared, columns, starts), (len(x), len(x)))
            self.p = _joint_probabilities_nn(graph, PERPLEXITY, 0).tocoo()

    def neighbors_kept(self, y: np.ndarray) -> float:
        """The share of the map's 10 nearest that are among the input's, ties included."""
        found = KDTree(y).query(y[self.scored], 11)[1]
        distances = np.linalg.norm(self.x[found] - self.x[self.scored, None], axis=2)
        hits = (distances <= self.tenth[:, None] * (1 + 1e-5)) & (found != self.scored[:, None])
        return float(np.minimum(hits.sum(axis=1), 10).mean() / 10)

    def kl(self, y: np.ndarray) -> float | None:
        if self.p is None:
            return None
        axes = np.zeros((3, len(y)), np.float32)
        axes[: y.shape[1]] = y.T
        squared = np.square(y[self.p.row] - y[self.p.col]).sum(axis=1)
        surprise = np.log(np.maximum(self.p.data, 1e-30)) + np.log1p(squared)
        return float(self.p.data @ surprise + np.log(_z(axes)))

    def rank_correlation(self, y: np.ndarray) -> float:
        return float(spearmanr(pdist(self.x[self.paired]), pdist(y[self.paired])).statistic)

    def _nearest_percent(self, points: np.ndarray) -> np.ndarray:
        """Of 500 cells, without the cell itself."""
        cells, k = self.paired[:500], max(len(points) // 100, 1)
        search = NearestNeighbors(n_neighbors=k + 1, algorithm="brute").fit(points.astype(float))
        found = search.kneighbors(points[cells].astype(float), return_distance=False)
        others = np.argsort(found == cells[:, None], axis=1, kind="stable")[:, :-1]
        return np.take_along_axis(found, others, 1)

    @cached_property
    def _true_percent(self) -> np.ndarray:
        return self._nearest_percent(self.x)

    def middle_scale(self, y: np.ndarray) -> tuple[float, float | None]:
        """Of a cell's nearest 1% on the map: the share kept, and the share of its own class."""
        found = self._nearest_percent(y)
        kept = np.mean([np.isin(*pair) for pair in zip(found, self._true_percent, strict=True)])
        if self.labels is None:
            return float(kept), None
        own = self.labels[found] == self.labels[self.paired[:500], None]
        return float(kept), float(own.mean())

    def __call__(self, y: np.ndarray) -> dict[str, float | None]:
        scores = {
            "kept": self.neighbors_kept(y),
            "kl": self.kl(y),
            "rank": self.rank_correlation(y),
        }
        return scores | dict(zip(("middle", "own"), self.middle_scale(y), strict=True))
