"""UMAP as a scikit-learn estimator, with umap-learn's interface."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from cellsne.analysis.connectivities import fuzzy_graph, memberships
from cellsne.core.blocks import CheckpointStore
from cellsne.core.records import Arrays
from cellsne.core.sparse import Csr
from cellsne.embedding.tsne.fit import as_rows
from cellsne.embedding.tsne.placement import coincident, require_neighbors
from cellsne.embedding.tsne.start import checked_start
from cellsne.embedding.umap.curve import fit_curve
from cellsne.embedding.umap.descent import Descent, lay_out
from cellsne.embedding.umap.placement import place
from cellsne.embedding.umap.start import jittered, principal_start, random_start, spectral_start
from cellsne.embedding.umap.supervision import with_classes
from cellsne.errors import InputError, warn
from cellsne.estimators.checks import require_valid
from cellsne.estimators.matrices import FLOATS, nearest_others, start_rows
from cellsne.estimators.parameters import seed_of, thread_count
from cellsne.estimators.restart import Folder, open_checkpoints
from cellsne.kernels.umap.forces import MOST_B
from cellsne.neighbors.queries import Metric, densified, nearest_rows

_STARTS = ("auto", "pca", "spectral", "tswspectral", "random")
_MOST_COMPONENTS = 100
_PRINT_EVERY = 50


class UMAP(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """UMAP, with the objective, the parameters and the defaults of umap-learn's `UMAP`.

    The same input and `random_state` give the same layout for any `n_jobs`. There is no densMAP,
    `output_metric`, `inverse_transform` or `update`.

    Parameters
    ----------
    n_neighbors : int
        The size of a neighbourhood, which counts the row itself.
    n_components : int, up to 100
    metric : str or callable
        "euclidean", "cosine" and "correlation" take the fast path. With "precomputed", the input
        is a square matrix of distances or a sparse graph of them.
    metric_kwds : dict
    n_epochs : int, default 500 for up to 10,000 rows and 200 for more
    learning_rate : float
    init : "auto", "pca", "spectral", "random" or array
        "auto" is "pca", or "spectral" with precomputed distances.
    min_dist, spread : float
        How tightly neighbours may be packed, and the scale of the layout.
    n_jobs : int, default all the usable cores
    set_op_mix_ratio : float
        From 1, at which an edge needs only one of its rows to count the other as a neighbour, to 0,
        at which it needs both.
    local_connectivity : float
        How many of its nearest a row is surely joined to.
    repulsion_strength : float
    negative_sample_rate : int
    a, b : float
        The similarity is 1 / (1 + a d^2b). By default they follow from `min_dist` and `spread`.
    random_state : int, RandomState, Generator or None
    target_weight : float
        From 0 to 1, how far the classes given to `fit` are kept apart.
    verbose : bool
        Print the progress.
    precomputed_knn : tuple
        Indices and distances (rows, at least `n_neighbors`), in place of the search.
    checkpoints : path
        A folder for checkpoints. The same fit again resumes from it.
    low_memory, angular_rp_forest, force_approximation_algorithm, transform_queue_size, \
transform_seed, tqdm_kwds
        Ignored: they tune parts of umap-learn that cellsne does not have.

    Attributes
    ----------
    embedding_ : array (rows, n_components)
    graph_ : sparse matrix (rows, rows)
        The fuzzy graph that was laid out.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import numpy as np, cellsne
    >>> x = np.random.default_rng(0).normal(size=(200, 10))
    >>> cellsne.UMAP(min_dist=0.5).fit(x).embedding_.shape
    (200, 2)
    """

    def __init__(
        self,
        n_neighbors: int = 15,
        n_components: int = 2,
        metric: str | Callable = "euclidean",
        metric_kwds: Mapping[str, Any] | None = None,
        *,
        n_epochs: int | None = None,
        learning_rate: float = 1.0,
        init: str | np.ndarray = "auto",
        min_dist: float = 0.1,
        spread: float = 1.0,
        n_jobs: int | None = -1,
        set_op_mix_ratio: float = 1.0,
        local_connectivity: float = 1.0,
        repulsion_strength: float = 1.0,
        negative_sample_rate: int = 5,
        a: float | None = None,
        b: float | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
        target_weight: float = 0.5,
        verbose: bool = False,
        precomputed_knn: tuple = (None, None, None),
        checkpoints: Folder = None,
        low_memory: bool = True,
        angular_rp_forest: bool = False,
        force_approximation_algorithm: bool = False,
        transform_queue_size: float = 4.0,
        transform_seed: int = 42,
        tqdm_kwds: Mapping[str, Any] | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.n_components = n_components
        self.metric = metric
        self.metric_kwds = metric_kwds
        self.n_epochs = n_epochs
        self.learning_rate = learning_rate
        self.init = init
        self.min_dist = min_dist
        self.spread = spread
        self.n_jobs = n_jobs
        self.set_op_mix_ratio = set_op_mix_ratio
        self.local_connectivity = local_connectivity
        self.repulsion_strength = repulsion_strength
        self.negative_sample_rate = negative_sample_rate
        self.a = a
        self.b = b
        self.random_state = random_state
        self.target_weight = target_weight
        self.verbose = verbose
        self.precomputed_knn = precomputed_knn
        self.checkpoints = checkpoints
        self.low_memory = low_memory
        self.angular_rp_forest = angular_rp_forest
        self.force_approximation_algorithm = force_approximation_algorithm
        self.transform_queue_size = transform_queue_size
        self.transform_seed = transform_seed
        self.tqdm_kwds = tqdm_kwds

    def fit(self, X: Any, y: Any = None) -> Self:
        """Lay out the rows of `X`, which is not changed.

        Parameters
        ----------
        X : array or sparse matrix (rows, features)
            With `metric="precomputed"`, the distances between the rows.
        y : array (rows,), optional
            Classes to keep apart, as in supervised UMAP. -1 or a missing value is an unknown one.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> x = np.random.default_rng(0).normal(size=(100, 10))
        >>> cellsne.UMAP().fit(x).graph_.shape
        (100, 100)
        """
        x = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, ensure_min_samples=2)
        self._check_parameters()
        how, threads = self._descent(), thread_count(self.n_jobs)
        if self.metric != "precomputed":
            # A search may put sparse entries in order where they lie.
            x = densified(x.copy())
        graph = self._graph(x, y, how.seed, threads)
        start = self._start(x, graph, how.seed)
        saved = open_checkpoints(self.checkpoints, "umap", [*graph, start], how)
        self.embedding_ = lay_out(graph, start, how, _Workspace(saved, threads, self.verbose))
        self.graph_ = graph.to_scipy(len(start))
        self._how, self._reference = how, None if self.metric == "precomputed" else x
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Lay out the rows of `X`, and return their positions.

        Parameters
        ----------
        X, y
            As in `fit`.

        Returns
        -------
        array (rows, n_components)

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> x = np.random.default_rng(0).normal(size=(100, 10))
        >>> cellsne.UMAP(n_components=3).fit_transform(x).shape
        (100, 3)
        """
        return self.fit(X, y).embedding_.copy()

    def transform(self, X: Any) -> np.ndarray:
        """Place new rows on the layout, which does not move. A fitted row gets its own position.

        Parameters
        ----------
        X : array or sparse matrix (rows, features)
            With `metric="precomputed"`, the distances from the new rows to the fitted ones.

        Returns
        -------
        array (rows, n_components)

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> x = np.random.default_rng(0).normal(size=(100, 10))
        >>> cellsne.UMAP().fit(x[:95]).transform(x[95:]).shape
        (5, 2)
        """
        check_is_fitted(self)
        x = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, reset=False)
        threads, k = thread_count(self.n_jobs), min(self.n_neighbors, len(self.embedding_))
        indices, distances = nearest_rows(self._reference, x, k, self._metric(), threads)
        require_neighbors(indices)
        weights = memberships(distances, max(self.local_connectivity - 1, 0))
        # A row far from all fitted ones may have no membership that float32 can hold.
        weights[:, 0] = np.maximum(weights[:, 0], 1e-30)
        placed = place(indices, weights, self.embedding_, self._how, threads)
        known = coincident(distances)
        placed[known] = self.embedding_[indices[known, 0]]
        return placed

    def _metric(self) -> Metric:
        return Metric(self.metric, self.metric_kwds or None)

    def _descent(self) -> Descent:
        if self.a is None or self.b is None:
            a, b = fit_curve(self.min_dist, self.spread)
        else:
            a, b = self.a, self.b
        return Descent(
            a=a,
            b=b,
            n_epochs=self.n_epochs,
            learning_rate=self.learning_rate,
            repulsion_strength=self.repulsion_strength,
            negative_sample_rate=self.negative_sample_rate,
            seed=seed_of(self.random_state),
        )

    def _graph(self, x: Any, y: Any, seed: int, threads: int) -> Csr:
        rows = x.shape[0]
        if self.n_neighbors > rows:
            warn(f"With only {rows} rows, n_neighbors is {rows} instead of {self.n_neighbors}.")
        k = min(self.n_neighbors, rows) - 1
        given = None if self.precomputed_knn[0] is None else self._given_neighbors(rows, k)
        graph = fuzzy_graph(
            *nearest_others(x, k, self._metric(), seed, threads, given),
            threads,
            local_connectivity=self.local_connectivity,
            set_op_mix_ratio=self.set_op_mix_ratio,
        )
        return graph if y is None else with_classes(graph, _classes(y, rows), self.target_weight)

    def _given_neighbors(self, rows: int, k: int) -> tuple[np.ndarray, np.ndarray]:
        indices, distances = map(np.asarray, self.precomputed_knn[:2])
        fits = indices.ndim == 2 and indices.shape == distances.shape and len(indices) == rows
        if not (
            fits and indices.dtype.kind in "iu" and indices.shape[1] > k and indices.max() < rows
        ):
            raise InputError(
                f"precomputed_knn does not hold {k + 1} neighbours for each of the {rows:,} rows.",
                "Give indices and distances of one shape, or lower n_neighbors.",
            )
        return indices.astype(np.int64), distances

    def _start(self, x: Any, graph: Csr, seed: int) -> np.ndarray:
        rows, dims = x.shape[0], self.n_components
        if not isinstance(self.init, str):
            return jittered(checked_start(np.asarray(self.init), rows, dims), seed)
        if self.init == "random":
            return random_start(rows, dims, seed)
        if "spectral" in self.init or self.metric == "precomputed":
            return spectral_start(graph, dims, seed)
        return principal_start(as_rows(start_rows(x, seed)), rows, dims, seed)

    def _check_parameters(self) -> None:
        def within(value: Any, low: float, high: float = 1e6, kind: type = Real) -> bool:
            return isinstance(value, kind) and low <= value <= high  # type: ignore[operator]

        valid = {
            "n_neighbors": within(self.n_neighbors, 2, math.inf, Integral),
            "n_components": within(self.n_components, 1, _MOST_COMPONENTS, Integral),
            "metric": isinstance(self.metric, str) or callable(self.metric),
            "metric_kwds": isinstance(self.metric_kwds, Mapping | None),
            "n_epochs": self.n_epochs is None or within(self.n_epochs, 0, kind=Integral),
            "learning_rate": within(self.learning_rate, 1e-9),
            "init": not isinstance(self.init, str) or self.init in _STARTS,
            "spread": within(self.spread, 1e-3, 1e3),
            "min_dist": within(self.min_dist, 0),
            "set_op_mix_ratio": within(self.set_op_mix_ratio, 0, 1),
            "local_connectivity": within(self.local_connectivity, 0),
            "repulsion_strength": within(self.repulsion_strength, 0),
            "negative_sample_rate": within(self.negative_sample_rate, 0, kind=Integral),
            "a": self.a is None or within(self.a, 1e-9),
            "b": self.b is None or within(self.b, 1e-3, MOST_B),
            "checkpoints": isinstance(self.checkpoints, str | os.PathLike | None),
            "target_weight": within(self.target_weight, 0, 1),
            "precomputed_knn": isinstance(self.precomputed_knn, tuple | list)
            and len(self.precomputed_knn) > 1,
        }
        require_valid(self, valid)
        if (self.a is None) != (self.b is None):
            raise InputError("Only one of a and b is given.", "Give both, or neither.")
        if self.a is None and self.min_dist > self.spread:
            raise InputError(
                f"min_dist is {self.min_dist:g}, above spread at {self.spread:g}.",
                "Lower min_dist, or raise spread.",
            )
        if self.metric == "precomputed" and isinstance(self.init, str) and self.init == "pca":
            raise InputError(
                'init="pca" needs features, and metric="precomputed" gives only distances.',
                'Use "spectral", "random" or an array of positions.',
            )

    @property
    def _n_features_out(self) -> int:
        return self.embedding_.shape[1]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.metric == "precomputed"
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def _classes(y: Any, rows: int) -> np.ndarray:
    labels = np.asarray(y)
    if labels.shape != (rows,):
        raise InputError(
            f"y has shape {labels.shape}, and X has {rows:,} rows.", "Give one class for each row."
        )
    known = labels[~pd.isna(labels)]
    if labels.dtype.kind == "f" and (known != np.round(known)).any():
        raise InputError(
            "y holds fractions, and only classes can guide the layout.",
            "Cut it into classes, or leave it out.",
        )
    return np.where(labels == -1, -1, pd.factorize(labels)[0])


@dataclass(frozen=True)
class _Workspace:
    """The estimator's threads, its checkpoints and its printing."""

    checkpoints: CheckpointStore
    threads: int
    verbose: bool

    def save(self, step: int, state: Arrays) -> None:
        self.checkpoints.save(step, state)

    def restore(self) -> Arrays | None:
        return self.checkpoints.restore()

    def advance(self, done: int, total: int) -> None:
        if self.verbose and (done % _PRINT_EVERY == 0 or done == total):
            print(f"[UMAP] epoch {done} of {total}")
