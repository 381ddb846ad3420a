"""Parametric t-SNE as a scikit-learn estimator, and the file that it is saved in."""

import json
import math
import os
import tempfile
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from cellsne.embedding.tsne.fit import affinities
from cellsne.embedding.tsne.network import Network
from cellsne.embedding.tsne.parametric import MAP_SCALE, Training, train_decoder, train_encoder
from cellsne.errors import InputError
from cellsne.estimators.checks import require_valid
from cellsne.estimators.matrices import FLOATS
from cellsne.estimators.parameters import keyword_errors, map_settings, thread_count
from cellsne.estimators.restart import Folder, open_checkpoints
from cellsne.execution.executor import single_threaded_blas
from cellsne.readers.io.files import reading

FORMAT, FORMAT_VERSION = "cellsne.ParametricTSNE", 1
_MAP_PARAMETERS = ("n_components", "perplexity", "early_exaggeration", "metric", "random_state")
_NETWORKS = ("encoder", "decoder")
_ROWS_AT_ONCE = 1024


class ParametricTSNE(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A neural network trained on the t-SNE cost, with a decoder back to the input space.

    The same input and `random_state` give the same model for any `n_jobs`.

    Parameters
    ----------
    n_components, perplexity, metric, random_state
        As in `TSNE`.
    hidden_layer_sizes : sequence of int
        Widths of the encoder's hidden layers. The decoder has them in reverse.
    max_iter : int
        Mini-batches to train on. The time that they take does not depend on the number of rows.
    batch_size : int
    learning_rate : float
        Adam's, at its highest.
    early_exaggeration : float
        Factor on attraction during the first tenth of the training.
    n_jobs : int, default all the usable cores
        Threads for the neighbour search. The networks use one.
    checkpoints : path
        A folder for checkpoints. The same fit again resumes from it, to the same bits.

    Attributes
    ----------
    embedding_ : array (rows, n_components)
        Positions of the training rows. A saved model does not hold them.
    mean_ : array (features,)
        The mean training row.
    n_iter_, n_features_in_, feature_names_in_

    Examples
    --------
    >>> import numpy as np, cellsne
    >>> x = np.random.default_rng(0).normal(size=(120, 10))
    >>> network = cellsne.ParametricTSNE(max_iter=50).fit(x[:100])
    >>> network.transform(x[100:]).shape
    (20, 2)
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        perplexity: float | Sequence[float] | None = None,
        hidden_layer_sizes: Sequence[int] = (128, 128, 128),
        max_iter: int = 3000,
        batch_size: int = 256,
        learning_rate: float = 0.01,
        early_exaggeration: float = 4.0,
        metric: str = "euclidean",
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
        n_jobs: int | None = None,
        checkpoints: Folder = None,
    ) -> None:
        self.n_components = n_components
        self.perplexity = perplexity
        self.hidden_layer_sizes = hidden_layer_sizes
        self.max_iter = max_iter
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.early_exaggeration = early_exaggeration
        self.metric = metric
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.checkpoints = checkpoints

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train the encoder on the rows of `X`, and then the decoder.

        Parameters
        ----------
        X : array (rows, features)
        y
            Ignored.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> x = np.random.default_rng(0).normal(size=(100, 10))
        >>> network = cellsne.ParametricTSNE(max_iter=20).fit(x)
        >>> network.embedding_.shape
        (100, 2)
        """
        self._check_own_parameters()
        keywords = {name: getattr(self, name) for name in _MAP_PARAMETERS}
        settings = map_settings(keywords)
        x = validate_data(self, X, dtype=FLOATS, ensure_min_samples=2)
        training = Training(
            hidden=tuple(self.hidden_layer_sizes),
            steps=self.max_iter,
            batch_size=self.batch_size,
            learning_rate=float(self.learning_rate),
            early_exaggeration=settings.early_exaggeration or 1,
            seed=settings.seed,
        )
        with single_threaded_blas(), keyword_errors(keywords), np.errstate(all="ignore"):
            joint = affinities(x, settings, thread_count(self.n_jobs))
            # One scale for all features, so that they weigh as they do in the distances.
            self.mean_ = x.mean(axis=0, dtype=np.float64)
            self._scale = math.sqrt(x.var(axis=0, dtype=np.float64).mean())
            scaled = self._scaled(x)
            encoding, decoding = (
                open_checkpoints(self.checkpoints, name, [x], settings, training)
                for name in _NETWORKS
            )
            self._encoder = train_encoder(scaled, joint, settings.dims, training, encoding)
            codes = self._encoder(scaled)
            self._decoder = train_decoder(codes, scaled, training, decoding)
        if not all(np.isfinite(values).all() for values in self._decoder.parameters):
            raise InputError("The training diverged.", "Lower learning_rate.")
        self.n_iter_ = training.steps
        self.embedding_ = codes * np.float32(MAP_SCALE)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The positions of any rows, seen in training or not.

        Parameters
        ----------
        X : array (rows, features)

        Returns
        -------
        array (rows, n_components)

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> x = np.random.default_rng(0).normal(size=(100, 10))
        >>> network = cellsne.ParametricTSNE(max_iter=20).fit(x)
        >>> network.transform(x[:5] + 0.1).shape
        (5, 2)
        """
        scaled = self._checked(X)
        with single_threaded_blas():
            return self._encoder(scaled) * np.float32(MAP_SCALE)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The typical input of a cell at each position.

        Parameters
        ----------
        X : array (positions, n_components)

        Returns
        -------
        array (positions, features)

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> x = np.random.default_rng(0).normal(size=(100, 10))
        >>> network = cellsne.ParametricTSNE(max_iter=20).fit(x)
        >>> network.inverse_transform([[0, 0]]).shape
        (1, 10)
        """
        check_is_fitted(self)
        positions = check_array(X, dtype=np.float32)
        _require_shape("The positions", positions, (len(positions), self._n_features_out))
        with single_threaded_blas():
            decoded = self._decoder(positions / np.float32(MAP_SCALE))
        return (decoded * self._scale + self.mean_).astype(np.float32)

    def attribute(self, X: Any, *, loadings: Any = None, expression: Any = None) -> np.ndarray:
        """What each feature adds to each coordinate.

        Parameters
        ----------
        X : array (rows, features)
        loadings : array (genes, features), optional
            If the features are principal components, these turn the shares into those of genes.
        expression : array (rows, genes), optional
            The rows' own values, centred as the PCA centred them. By default they are reconstructed
            from the components.

        Returns
        -------
        array (rows, features or genes, n_components)
            A row's shares add up to its position less that of `mean_`.

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> x = np.random.default_rng(0).normal(size=(100, 10))
        >>> network = cellsne.ParametricTSNE(max_iter=20).fit(x)
        >>> offsets = network.transform(x[:3]) - network.transform([network.mean_])
        >>> np.allclose(network.attribute(x[:3]).sum(axis=1), offsets, atol=1e-2)
        True
        """
        scaled = self._checked(X)
        if loadings is None and expression is not None:
            raise InputError("`expression` needs `loadings`.", "Give both, or neither.")
        with single_threaded_blas():
            starts = range(0, len(scaled), _ROWS_AT_ONCE)
            slopes = [self._encoder.secants(scaled[s : s + _ROWS_AT_ONCE]) for s in starts]
            by_feature = np.concatenate(slopes).transpose(0, 2, 1) * np.float32(MAP_SCALE)
            if loadings is None:
                return by_feature * scaled[:, :, None]
            loadings = check_array(loadings, dtype=np.float32)
            _require_shape("The loadings", loadings, (len(loadings), self.n_features_in_))
            if expression is None:
                by_gene = scaled @ loadings.T
            else:
                expression = check_array(expression, dtype=np.float32)
                _require_shape("The expression values", expression, (len(scaled), len(loadings)))
                by_gene = ((expression - loadings @ self.mean_) / self._scale).astype(np.float32)
            return (loadings @ by_feature) * by_gene[:, :, None]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as a NumPy .npz archive of plain arrays.

        Parameters
        ----------
        path : path
            The file gets exactly this name.

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> x = np.random.default_rng(0).normal(size=(100, 10))
        >>> network = cellsne.ParametricTSNE(max_iter=20).fit(x)
        >>> network.save("model.npz")
        """
        check_is_fitted(self)
        parameters = self.get_params(deep=False)
        del parameters["checkpoints"]
        if not isinstance(self.random_state, Integral):
            parameters["random_state"] = None
        header = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "parameters": parameters,
            "feature_names": getattr(self, "feature_names_in_", None),
            "scale": self._scale,
        }
        arrays: dict[str, Any] = {"mean": self.mean_}
        arrays["header"] = json.dumps(header, default=lambda value: np.asarray(value).tolist())
        for name, network in zip(_NETWORKS, (self._encoder, self._decoder), strict=True):
            for depth, weight in enumerate(network.weights):
                arrays[f"{name}_weight_{depth}"] = weight
                arrays[f"{name}_bias_{depth}"] = network.biases[depth]
        # An earlier model stays until this one is whole.
        with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
            np.savez(Path(folder, "model.npz"), allow_pickle=False, **arrays)
            Path(folder, "model.npz").replace(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote. No code in the file is run.

        Parameters
        ----------
        path : path

        Returns
        -------
        ParametricTSNE

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> x = np.random.default_rng(0).normal(size=(100, 10))
        >>> network = cellsne.ParametricTSNE(max_iter=20).fit(x)
        >>> network.save("model.npz")
        >>> again = cellsne.ParametricTSNE.load("model.npz")
        >>> np.array_equal(again.transform(x), network.transform(x))
        True
        """
        with reading(os.fspath(path)), Path(path).open("rb") as file:
            is_archive = file.read(2) == b"PK"
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False)) if is_archive else {}
            header = json.loads(str(arrays.get("header", "{}")))
            if header.get("format") != FORMAT:
                raise InputError(
                    f"{path} is not a saved ParametricTSNE.", "Give a file from `save`."
                )
            if header["version"] > FORMAT_VERSION:
                raise InputError(f"{path} was saved by a later cellsne.", "Upgrade cellsne.")
            parameters = header["parameters"]
            model = cls(
                **parameters | {"hidden_layer_sizes": tuple(parameters["hidden_layer_sizes"])}
            )
            depths = range(len(model.hidden_layer_sizes) + 1)
            model._encoder, model._decoder = (
                Network(
                    *([arrays[f"{name}_{kind}_{d}"] for d in depths] for kind in ("weight", "bias"))
                )
                for name in _NETWORKS
            )
            model.mean_, model._scale = arrays["mean"], header["scale"]
            model.n_features_in_ = len(model.mean_)
            if header["feature_names"] is not None:
                model.feature_names_in_ = np.array(header["feature_names"], object)
        return model

    def _checked(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._scaled(validate_data(self, X, dtype=FLOATS, reset=False))

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((x - self.mean_) / self._scale, np.float32)

    def _check_own_parameters(self) -> None:
        def at_least(value: Any, least: int) -> bool:
            return isinstance(value, Integral) and int(value) >= least

        sizes, rate = self.hidden_layer_sizes, self.learning_rate
        valid = {
            "hidden_layer_sizes": np.ndim(sizes) == 1 and all(at_least(size, 1) for size in sizes),
            "max_iter": at_least(self.max_iter, 1),
            "checkpoints": isinstance(self.checkpoints, str | os.PathLike | None),
            "batch_size": at_least(self.batch_size, 2),
            "learning_rate": isinstance(rate, Real) and 0 < float(rate) < math.inf,
            "metric": isinstance(self.metric, str) and self.metric != "precomputed",
        }
        require_valid(self, valid)

    @property
    def _n_features_out(self) -> int:
        return len(self._encoder.biases[-1])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def _require_shape(what: str, array: np.ndarray, shape: tuple[int, int]) -> None:
    if array.shape != shape:
        raise InputError(f"{what} have the shape {array.shape}.", f"Give an array of {shape}.")
