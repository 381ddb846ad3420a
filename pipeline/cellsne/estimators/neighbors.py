"""The neighbour search as a scikit-learn transformer."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from cellsne.analysis.scanpy_graph import as_matrix
from cellsne.errors import InputError
from cellsne.estimators.checks import require_valid
from cellsne.estimators.matrices import FLOATS, nearest_others
from cellsne.estimators.parameters import seed_of, thread_count
from cellsne.neighbors.queries import Metric, densified, nearest_rows


class KNeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A graph of nearest neighbours, in the form of scikit-learn's `KNeighborsTransformer`.

    It serves `scanpy.pp.neighbors(transformer=...)`, and estimators with `metric="precomputed"`.
    `fit_transform` is exact up to 16,384 rows, and above that finds 95% of the true neighbours or
    more. `transform` is exact.

    Parameters
    ----------
    n_neighbors : int
        With `mode="distance"` each row has one more, since a fitted row is its own nearest.
    mode : {"distance", "connectivity"}
        Whether the graph holds distances, or ones.
    metric, metric_params
        As for `cellsne.TSNE`. "euclidean", "cosine" and "correlation" are the fast ones.
    random_state : int, RandomState, Generator or None
        The seed of the approximate search.
    n_jobs : int or None
        Threads; by default all the usable cores. The graph is the same for any number.

    Attributes
    ----------
    n_samples_fit_ : int
        The number of fitted rows.

    Examples
    --------
    >>> import numpy as np, cellsne
    >>> x = np.random.default_rng(0).normal(size=(100, 10))
    >>> cellsne.KNeighborsTransformer(n_neighbors=5).fit_transform(x).nnz
    600
    """

    def __init__(
        self,
        *,
        n_neighbors: int = 15,
        mode: str = "distance",
        metric: str | Callable = "euclidean",
        metric_params: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.metric = metric
        self.metric_params = metric_params
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Keep a copy of the rows among which neighbours are sought.

        Parameters
        ----------
        X : array or sparse matrix (rows, features)
        y : None
            Not used.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> cellsne.KNeighborsTransformer().fit(np.eye(20)).n_samples_fit_
        20
        """
        is_named = isinstance(self.metric, str) and self.metric != "precomputed"
        valid = {
            "n_neighbors": isinstance(self.n_neighbors, Integral) and self.n_neighbors > 0,
            "mode": self.mode in ("distance", "connectivity"),
            "metric": is_named or callable(self.metric),
            "metric_params": isinstance(self.metric_params, Mapping | None),
        }
        require_valid(self, valid)
        x = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, copy=True)
        self._reference, self.n_samples_fit_ = densified(x), x.shape[0]
        return self

    def fit_transform(self, X: Any, y: Any = None) -> sparse.csr_matrix:
        """The neighbours of each row of `X` among those rows, with the row itself first.

        Parameters
        ----------
        X, y
            As in `fit`.

        Returns
        -------
        CSR matrix (rows, rows)

        Examples
        --------
        >>> import cellsne
        >>> graph = cellsne.KNeighborsTransformer(n_neighbors=1).fit_transform([[0], [1], [5]])
        >>> graph[2].indices.tolist(), graph[2].data.tolist()
        ([2, 1], [0.0, 4.0])
        """
        x, others = self.fit(X)._reference, self._count() - 1
        indices, distances = np.arange(x.shape[0])[:, None], np.zeros((x.shape[0], 1), np.float32)
        if others:
            given = self._metric(), seed_of(self.random_state), thread_count(self.n_jobs)
            found = nearest_others(x, others, *given)
            indices, distances = np.c_[indices, found[0]], np.c_[distances, found[1]]
        return self._graph(indices, distances)

    def transform(self, X: Any) -> sparse.csr_matrix:
        """The neighbours of each row of `X` among the fitted rows, nearest first.

        Parameters
        ----------
        X : array or sparse matrix (rows, features)

        Returns
        -------
        CSR matrix (rows, fitted rows)

        Examples
        --------
        >>> import cellsne
        >>> search = cellsne.KNeighborsTransformer(n_neighbors=1).fit([[0], [1], [5]])
        >>> search.transform([[4]]).toarray().tolist()
        [[0.0, 3.0, 1.0]]
        """
        check_is_fitted(self)
        x = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, reset=False)
        given = self._count(), self._metric(), thread_count(self.n_jobs)
        return self._graph(*nearest_rows(self._reference, x, *given))

    def _count(self) -> int:
        count = self.n_neighbors + (self.mode == "distance")
        if count > self.n_samples_fit_:
            raise InputError(
                f"n_neighbors={self.n_neighbors} needs {count} rows, but n_samples = "
                f"{self.n_samples_fit_}.",
                "Lower n_neighbors.",
            )
        return count

    def _metric(self) -> Metric:
        return Metric(self.metric, self.metric_params or None)

    def _graph(self, indices: np.ndarray, distances: np.ndarray) -> sparse.csr_matrix:
        values = distances if self.mode == "distance" else np.ones_like(distances)
        return as_matrix(indices, values, self.n_samples_fit_)

    @property
    def _n_features_out(self) -> int:
        return self.n_samples_fit_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags
