"""Dynamic t-SNE as an estimator."""

import itertools
import math
import os
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import check_array

from cellsne.embedding.tsne.dynamic import Coupling, fit_series, same_items, through_neighbors
from cellsne.errors import InputError
from cellsne.estimators.checks import require_valid
from cellsne.estimators.parameters import keyword_errors, map_settings, thread_count
from cellsne.estimators.restart import Folder, open_checkpoints


class DynamicTSNE(BaseEstimator):
    """One t-SNE map for each time point, in one frame of reference.

    The cost is the sum of the maps' KL divergences, plus `coupling` times the mean squared
    distance of each map's points from their places in the map before.

    Parameters
    ----------
    coupling : float
        λ. With 0, each map is the one that `TSNE(close_gaps=False)` gives for its time point.
    link : "auto", "same" or "neighbors"
        With "same", row i is the same item at every time. With "neighbors", each time has its own
        cells, each tied to its nearest cells of the time before. "auto" is "same" for a sequence
        of arrays of one length, and "neighbors" otherwise.
    n_components, perplexity, early_exaggeration, learning_rate, max_iter, random_state, angle, \
dof, n_jobs
        As in `TSNE`.
    init : "pca" or "random"
    checkpoints : path
        A folder for checkpoints. The same fit again resumes from it, to the same bits.
    schedule : "auto", "rescaled" or "classic"
        "auto" is classic unless `coupling` is 0, since the coupling is in the map's units.

    Attributes
    ----------
    embeddings_ : list of arrays
        The map of each time point.
    times_ : array
        The time points, in order.
    kl_divergences_ : array (times,)
    movement_ : array (times - 1,)
        The root mean square distance of a map's points from their places in the map before.

    Examples
    --------
    >>> import numpy as np, cellsne
    >>> x = np.random.default_rng(0).normal(size=(100, 10))
    >>> before, after = cellsne.DynamicTSNE().fit_transform([x, x + 0.1])
    >>> after.shape
    (100, 2)
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        coupling: float = 0.001,
        link: str = "auto",
        perplexity: float | Sequence[float] | None = None,
        early_exaggeration: float | None = None,
        learning_rate: float | str | None = None,
        max_iter: int | None = None,
        init: str = "pca",
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
        angle: float = 0.5,
        dof: float = 1.0,
        n_jobs: int | None = None,
        checkpoints: Folder = None,
        schedule: str = "auto",
    ) -> None:
        self.n_components = n_components
        self.coupling = coupling
        self.link = link
        self.perplexity = perplexity
        self.early_exaggeration = early_exaggeration
        self.learning_rate = learning_rate
        self.max_iter = max_iter
        self.init = init
        self.random_state = random_state
        self.angle = angle
        self.dof = dof
        self.n_jobs = n_jobs
        self.checkpoints = checkpoints
        self.schedule = schedule

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"schedule": "classic", **state})

    def fit(self, X: Any, y: Any = None, *, times: Any = None) -> Self:
        """Map every time point.

        Parameters
        ----------
        X : list of arrays, or array (rows, features)
            One array for each time, in order; or one for all, with `times`.
        y
            Ignored.
        times : array (rows,), optional
            Ordered as an ordered categorical says, else by value, so day2 precedes day10.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> x = np.random.default_rng(0).normal(size=(100, 10))
        >>> cellsne.DynamicTSNE(perplexity=10).fit(x, times=["day10", "day2"] * 50).times_.tolist()
        ['day2', 'day10']
        """
        self.fit_transform(X, times=times)
        return self

    def fit_transform(
        self, X: Any, y: Any = None, *, times: Any = None
    ) -> list[np.ndarray] | np.ndarray:
        """Map every time point, and return the positions.

        Parameters
        ----------
        X, y, times
            As in `fit`.

        Returns
        -------
        list of arrays, or array (rows, n_components)
            The map of each time or, with `times`, one array in the order of the rows of `X`.

        Examples
        --------
        >>> import numpy as np, cellsne
        >>> x = np.random.default_rng(0).normal(size=(100, 10))
        >>> cellsne.DynamicTSNE(perplexity=10).fit_transform(x, times=[0, 1] * 50).shape
        (100, 2)
        """
        self._check_own_parameters()
        keywords = self.get_params(deep=False)
        settings, threads = map_settings(keywords), thread_count(self.n_jobs)
        if times is None:
            frames = _as_frames(X)
            labels, rows = np.arange(len(frames)), None
        else:
            x = check_array(X, dtype=np.float32)
            labels, rows = _split_by_time(times, len(x))
            frames = [x[each] for each in rows]
        for label, frame in zip(labels, frames, strict=True):
            if len(frame) < 2:
                raise InputError(f"Time {label} has one row.", "Drop it, or merge it with another.")
        coupling = Coupling(float(self.coupling), self._links(frames, times is not None, threads))
        linked = [link.indices for link in coupling.links]
        kept = open_checkpoints(
            self.checkpoints, "maps", [*frames, *linked], settings, coupling.strength
        )
        with keyword_errors(keywords):
            maps, self.kl_divergences_ = fit_series(frames, coupling, settings, threads, kept)
        self.embeddings_, self.times_ = maps, labels
        self.movement_ = np.sqrt(coupling.movement(maps))
        if rows is None:
            return [positions.copy() for positions in maps]
        return np.concatenate(maps)[np.argsort(np.concatenate(rows))]

    def _links(self, frames: list[np.ndarray], has_times: bool, threads: int) -> list[Any]:
        lengths, widths = (sorted({frame.shape[axis] for frame in frames}) for axis in (0, 1))
        if self.link == "same" or (self.link == "auto" and len(lengths) == 1 and not has_times):
            if len(lengths) > 1:
                raise InputError(
                    f'link="same" needs the same rows at every time, not {lengths} of them.',
                    'For different cells at each time, use link="neighbors".',
                )
            return [same_items(lengths[0])] * (len(frames) - 1)
        if len(widths) > 1:
            raise InputError(
                f"Cells can be linked only in one space, but the widths are {widths}.",
                "Compute one PCA for all the time points together.",
            )
        return [through_neighbors(*pair, threads) for pair in itertools.pairwise(frames)]

    def _check_own_parameters(self) -> None:
        valid = {
            "coupling": isinstance(self.coupling, Real) and 0 <= float(self.coupling) < math.inf,
            "checkpoints": isinstance(self.checkpoints, str | os.PathLike | None),
            "link": self.link in ("auto", "same", "neighbors"),
            "init": isinstance(self.init, str) and self.init in ("pca", "random"),
        }
        require_valid(self, valid)


def _as_frames(X: Any) -> list[np.ndarray]:
    if getattr(X, "ndim", 3) != 3 or not len(X) or np.ndim(X[0]) != 2:
        raise InputError(
            "The input does not say which rows belong to which time.",
            "Give a list with one matrix for each time, or one matrix and `times=`.",
        )
    return [check_array(frame, dtype=np.float32) for frame in X]


def _natural(label: str) -> list[Any]:
    parts = re.split(r"(\d+(?:\.\d+)?)", label)
    return [float(part) if number % 2 else part for number, part in enumerate(parts)]


def _split_by_time(times: Any, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The time points in order, and the rows of each."""
    if np.shape(times) != (count,) or pd.isna(times).any():
        raise InputError(
            f"`times` must give a time for each of the {count:,} rows.",
            "Leave out the rows that have none.",
        )
    column = pd.Categorical(times).remove_unused_categories()
    labels = column.categories.tolist()
    if not column.ordered:
        labels.sort(key=_natural if isinstance(labels[0], str) else None)
    return np.array(labels), [np.flatnonzero(column == label) for label in labels]
