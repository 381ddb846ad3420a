"""t-SNE as a scikit-learn estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from cellsne.embedding.tsne import plan
from cellsne.embedding.tsne.placement import NEIGHBORS, place, tail_of
from cellsne.errors import InputError
from cellsne.estimators.checks import require_valid
from cellsne.estimators.matrices import FLOATS, map_distances, map_rows
from cellsne.estimators.parameters import keyword_errors, map_settings, thread_count
from cellsne.neighbors.queries import Metric, densified, nearest_rows

Callback = Callable[[int, float, np.ndarray], object]


class TSNE(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """t-SNE, with every parameter of `sklearn.manifold.TSNE` and the same meanings.

    None leaves a parameter to the preset and the size of the data. The same input and
    `random_state` give the same map for any `n_jobs`.

    Parameters
    ----------
    n_components : 1, 2 or 3
    perplexity : float or list of float, default 30, less for very few rows
        Several give multi-scale affinities, weighted by `perplexity_weights`.
    early_exaggeration : float, default 12
    learning_rate : float or "auto", default "auto"
        "auto" is rows / (4 × exaggeration), in each phase.
    max_iter, n_iter : int or "auto", default "auto"
        Two names of one setting. "auto" stops when the map has converged.
    n_iter_without_progress, min_grad_norm
        After the early phase, stop when the KL has not fallen for so many steps, or the gradient
        is so small. Both are checked every 25 steps. They are off by default, so that the map is
        that of `cellsne.run`: in some recipes the KL is meant to rise.
    metric : str or callable
        "euclidean", "cosine" and "correlation" take the fast path. With "precomputed", the input
        is a square matrix of distances or a sparse graph of them.
    metric_params : dict
    init : "pca", "random" or array, default "pca", or "random" with precomputed distances
    verbose : int
        If not 0, print the KL as the map forms.
    random_state : int, RandomState, Generator or None
    method : "barnes_hut" or "exact"
    angle : float
        The θ of Barnes-Hut.
    n_jobs : int, default all the usable cores
    callback : callable
        `callback(step, kl, positions)` is called every 25 steps. A true answer ends the run.
    preset, perplexity_weights, neighbors_method, recall, kernel, dof, early_iter, exaggeration, \
early_momentum, momentum, anneal, gains, max_step, density_weight, schedule, \
search_version, close_gaps
        As the flags of `cellsne run`, which `cellsne run --help-all` describes.

    Attributes
    ----------
    embedding_, kl_divergence_, n_iter_, learning_rate_, n_features_in_, feature_names_in_
        As in scikit-learn. `n_iter_` counts the steps taken, and `learning_rate_` is that of the
        late phase.
    perplexity_ : float or tuple of float
        The perplexity that was used.
    stop_reason_ : str
    history_ : array (records, 4)
        Step, KL, gradient norm and exaggeration, every 25 steps, before gaps are closed.
    recall_ : float or None
        The share of the true neighbours that cellsne's own search found.
    density_correlation_ : float or None
        With `density_weight`, how well local radii in the map follow those in the input.

    Examples
    --------
    >>> import numpy as np, cellsne
    >>> x = np.random.default_rng(0).normal(size=(200, 10))
    >>> tsne = cellsne.TSNE(perplexity=10).fit(x)
    >>> tsne.embedding_.shape, tsne.stop_reason_
    ((200, 2), 'the KL stalled')
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        perplexity: float | Sequence[float] | None = None,
        early_exaggeration: float | None = None,
        learning_rate: float | str | None = None,
        max_iter: int | str | None = None,
        n_iter_without_progress: int | None = None,
        min_grad_norm: float = 0.0,
        metric: str | Callable = "euclidean",
        metric_params: Mapping[str, Any] | None = None,
        init: str | np.ndarray | None = None,
        verbose: int = 0,
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
        method: str = "barnes_hut",
        angle: float = 0.5,
        n_jobs: int | None = None,
        callback: Callback | None = None,
        preset: str = "default",
        perplexity_weights: Sequence[float] | None = None,
        neighbors_method: str = "auto",
        recall: float = 0.95,
        kernel: str = "student",
        dof: float = 1.0,
        n_iter: int | str | None = None,
        early_iter: int | None = None,
        exaggeration: float | None = None,
        early_momentum: float | None = None,
        momentum: float = 0.8,
        anneal: float = 1.0,
        gains: bool = True,
        max_step: float = 5.0,
        density_weight: float = 0.0,
        schedule: str = "auto",
        search_version: int | None = None,
        close_gaps: bool = True,
    ) -> None:
        self.n_components = n_components
        self.perplexity = perplexity
        self.early_exaggeration = early_exaggeration
        self.learning_rate = learning_rate
        self.max_iter = max_iter
        self.n_iter_without_progress = n_iter_without_progress
        self.min_grad_norm = min_grad_norm
        self.metric = metric
        self.metric_params = metric_params
        self.init = init
        self.verbose = verbose
        self.random_state = random_state
        self.method = method
        self.angle = angle
        self.n_jobs = n_jobs
        self.callback = callback
        self.preset = preset
        self.perplexity_weights = perplexity_weights
        self.neighbors_method = neighbors_method
        self.recall = recall
        self.kernel = kernel
        self.dof = dof
        self.n_iter = n_iter
        self.early_iter = early_iter
        self.exaggeration = exaggeration
        self.early_momentum = early_momentum
        self.momentum = momentum
        self.anneal = anneal
        self.gains = gains
        self.max_step = max_step
        self.density_weight = density_weight
        self.schedule = schedule
        self.search_version = search_version
        self.close_gaps = close_gaps

    def __setstate__(self, state: dict[str, Any]) -> None:
        earlier = {"schedule": "classic", "search_version": None, "close_gaps": False}
        super().__setstate__(earlier | state)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Map the rows of `X`, which is not changed.

        Parameters
        ----------
        X : array or sparse matrix (rows, features)
            With `metric="precomputed"`, the distances between the rows.
        y
            Ignored.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> x = np.random.default_rng(0).normal(size=(100, 10))
        >>> cellsne.TSNE().fit(x).embedding_.shape
        (100, 2)
        """
        x = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, ensure_min_samples=2)
        keywords = self.get_params(deep=False)
        settings = map_settings(keywords)
        self._check_own_parameters()
        watch = _Watch(self, plan.schedule(settings, x.shape[0]).late_start)
        options: dict[str, Any] = {
            "threads": thread_count(self.n_jobs),
            "start": None
            if self.init is None or isinstance(self.init, str)
            else np.asarray(self.init),
            "callback": watch,
        }
        with keyword_errors(keywords):
            if self.metric == "precomputed":
                fit = map_distances(x, settings, **options)
            else:
                # A search may put sparse entries in order where they lie.
                x = densified(x.copy() if sparse.issparse(x) else x)
                fit = map_rows(x, settings, self._metric(), **options)
        self.embedding_ = np.array(fit.positions)
        self.kl_divergence_ = fit.kl
        self.n_iter_ = fit.steps
        self.learning_rate_ = fit.learning_rate
        self.perplexity_ = fit.perplexity
        self.stop_reason_ = watch.reason or fit.stop_reason
        self.history_ = fit.history
        self.recall_ = fit.recall
        self.density_correlation_ = fit.density_correlation
        # The graph goes first, so that the copy adds nothing to the peak.
        del fit
        self._reference = None if self.metric == "precomputed" else x.copy()
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Map the rows of `X`, and return their positions.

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
        >>> cellsne.TSNE(n_components=3).fit_transform(x).shape
        (100, 3)
        """
        return self.fit(X).embedding_.copy()

    def transform(self, X: Any) -> np.ndarray:
        """Place new rows on the map, which does not move. A fitted row gets its own position.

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
        >>> cellsne.TSNE().fit(x[:95]).transform(x[95:]).shape
        (5, 2)
        """
        check_is_fitted(self)
        x = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, reset=False)
        threads, k = thread_count(self.n_jobs), min(NEIGHBORS, len(self.embedding_))
        indices, distances = nearest_rows(self._reference, x, k, self._metric(), threads)
        return place(
            indices, distances, self.embedding_, dof=tail_of(self.kernel, self.dof), threads=threads
        )

    def _metric(self) -> Metric:
        return Metric(self.metric, self.metric_params or None)

    def _check_own_parameters(self) -> None:
        """Those that are not settings of the map, which check themselves."""
        valid = {
            "n_iter_without_progress": isinstance(self.n_iter_without_progress, Integral | None),
            "min_grad_norm": isinstance(self.min_grad_norm, Real) and self.min_grad_norm >= 0,
            "metric": isinstance(self.metric, str) or callable(self.metric),
            "metric_params": isinstance(self.metric_params, Mapping | None),
            "callback": self.callback is None or callable(self.callback),
        }
        require_valid(self, valid)
        if self.metric == "precomputed" and isinstance(self.init, str) and self.init == "pca":
            raise InputError(
                'init="pca" needs features, and metric="precomputed" gives only distances.',
                'Use "random" or an array of positions.',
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


@dataclass
class _Watch:
    """scikit-learn's rules for stopping early, its printing, and the user's own callback."""

    estimator: TSNE
    early_steps: int
    best_kl: float = np.inf
    best_step: int = 0
    reason: str | None = None

    def __call__(self, step: int, kl: float, positions: np.ndarray, gradient_norm: float) -> bool:
        tsne, patience = self.estimator, self.estimator.n_iter_without_progress
        if tsne.verbose:
            print(f"[t-SNE] step {step}: KL {kl:.4f}, gradient norm {gradient_norm:.2e}")
        if tsne.callback is not None and tsne.callback(step, kl, positions):
            return True
        if step <= self.early_steps or kl < self.best_kl:
            self.best_kl, self.best_step = kl, step
        elif patience is not None and step - self.best_step > patience:
            self.reason = f"the KL had not fallen for {step - self.best_step} steps"
        if step > self.early_steps and gradient_norm < tsne.min_grad_norm:
            self.reason = "the gradient fell below min_grad_norm"
        return self.reason is not None
