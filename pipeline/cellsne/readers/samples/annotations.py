"""Takes out of a matrix the rows and columns of numbers that are neither genes nor cells."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.dataset import Context, Dataset, listed
from cellsne.readers.matrices.reshaped import Reshaped
from cellsne.readers.matrices.values import sample_cells
from cellsne.readers.names.genes import make_unique
from cellsne.readers.names.vocabulary import UNASSIGNED, is_annotation, may_be_annotation
from cellsne.readers.source import spans
from cellsne.settings.inputs import as_tuple

# People put annotations before or after the genes, never among them.
_EDGE = 50
_BARCODE = re.compile(r"[ACGT]{8,}")
# In nats: how much better than counts a set of labels must explain some values.
_DECISIVE = 3.0
_DECIDE = "--annotations NAME ... says which are annotations, and --annotations none that none is."


def separate(dataset: Dataset, context: Context, *, guess: bool) -> Dataset:
    """The dataset without unassigned reads, and with annotations moved to `obs` and `var`."""
    if context.settings.use_rep not in (None, "X"):
        return dataset
    cells, features = dataset.obs.index, dataset.var.index
    given = as_tuple(context.settings.annotations)
    of_cells, of_genes = features.isin(given), cells.isin(given)
    if given == ("none",):
        of_cells[:] = of_genes[:] = False
    elif given:
        _require_names(dataset, given)
    elif guess and context.rules.finds_annotations:
        of_cells, of_genes = _guess_among_genes(dataset, context), _guess_among_cells(cells)
    unassigned = np.zeros(len(features), bool)
    if context.rules.drops_unassigned_reads:
        unassigned[:] = _are_unassigned(tuple(features.tolist()))
    if unassigned.any():
        context.note(
            f"{dataset.name}: left out {listed(features[unassigned])}, which count reads that "
            "were assigned to no gene."
        )
    elif not (of_cells.any() or of_genes.any()):
        return dataset
    how = "" if given else f" This is a guess: {_DECIDE}"
    for names, what in ((features[of_cells], "cells"), (cells[of_genes], "genes")):
        if len(names):
            context.note(
                f"{dataset.name}: took {listed(names, 20)} as annotations of the {what}.{how}"
            )
    return moved(dataset, of_cells, of_genes, dropped=unassigned)


# The samples of a study nearly always have the same features.
@lru_cache(maxsize=2)
def _are_unassigned(features: tuple[str, ...]) -> np.ndarray:
    return np.array([UNASSIGNED.fullmatch(name) is not None for name in features], bool)


def moved(
    dataset: Dataset, of_cells: np.ndarray, of_genes: np.ndarray, dropped: np.ndarray | bool = False
) -> Dataset:
    """The masks pick the features that describe cells, and the cells that describe genes."""
    cells, features = ~of_genes, ~(of_cells | dropped)
    limits.check_shape(dataset.name, int(cells.sum()), int(features.sum()))
    obs, var = dataset.obs, dataset.var
    if of_cells.any():
        blocks = (dataset.rows(*span, signed=True).to_scipy(len(var)) for span in spans(len(obs)))
        table = np.concatenate([block[:, of_cells].toarray() for block in blocks])
        obs = _with_columns(obs, var.index[of_cells], table.T)
    if of_genes.any():
        rows = (
            dataset.rows(cell, cell + 1, signed=True) for cell in np.flatnonzero(of_genes).tolist()
        )
        table = np.concatenate([row.to_scipy(len(var)).toarray() for row in rows])
        var = _with_columns(var, obs.index[of_genes], table)
    matrix = Reshaped.keeping(dataset, cells, features)
    return replace(dataset, matrix=matrix, obs=obs[cells], var=var[features])


def _with_columns(frame: pd.DataFrame, names: pd.Index, table: np.ndarray) -> pd.DataFrame:
    frame = frame.copy()
    for name, values in zip(
        make_unique(frame.columns.append(names))[-len(names) :], table, strict=True
    ):
        # Through its shortest spelling, 0.1 in single precision becomes 0.1 in double.
        frame[name] = (
            values.astype(np.int64) if _is_whole(values) else values.astype(str).astype(float)
        )
    return frame


def _require_names(dataset: Dataset, given: tuple[str, ...]) -> None:
    axes = [dataset.obs.index, dataset.var.index, dataset.obs.columns, dataset.var.columns]
    if unknown := [name for name in given if not any(name in axis for axis in axes)]:
        raise InputError(
            f"{dataset.name} has no row or column called {listed(map(repr, unknown))}.",
            f"Spell --annotations as the input does. Its first features are {listed(axes[1][:5])}.",
        )


def _from_the_edges(count: int, belongs: Callable[[int], bool | None]) -> np.ndarray:
    """The run at each end up to the last that belongs. None is open: it goes with those within."""
    found = np.zeros(count, bool)
    for order in (range(count), range(count - 1, -1, -1)):
        for depth, at in enumerate(order[: min(_EDGE, count // 2)]):
            if (verdict := belongs(at)) is False:
                break
            if verdict:
                found[list(order[: depth + 1])] = True
    return found


def _guess_among_cells(names: pd.Index) -> np.ndarray:
    inner = names[len(names) // 4 : -len(names) // 4][:200]
    among_barcodes = len(inner) >= 10 and all(map(_BARCODE.search, inner))

    def belongs(at: int) -> bool:
        is_word = re.fullmatch(r"[^\d]*[a-z][^\d]*", names[at]) and not _BARCODE.search(names[at])
        return is_annotation(names[at]) or bool(among_barcodes and is_word)

    return _from_the_edges(len(names), belongs)


def _guess_among_genes(dataset: Dataset, context: Context) -> np.ndarray:
    names = dataset.var.index
    sure = np.array([is_annotation(name) for name in names])
    rows = sample_cells(partial(dataset.rows, signed=True), len(dataset.obs), len(names))
    table = rows.to_scipy(len(names)).tocsc()
    margin = min(_EDGE, len(names) // 4)
    inner = names[margin : len(names) - margin]
    body = table[:, margin : len(names) - margin]
    fractions = np.bincount(body.tocoo().col, body.data != np.rint(body.data), len(inner))
    filled = np.diff(body.indptr) >= 10
    is_fractional = filled.sum() >= 10 and (fractions[filled] > 0).all()
    is_phrase = re.compile(r"\S [^\d]|\(").search
    # A name that is spelt unlike any gene's in this table is no gene's.
    styles = [
        style
        for style in (str.islower, is_phrase)
        if np.mean([bool(style(n)) for n in inner]) < 0.02
    ]
    totals = np.asarray(table.sum(axis=1, dtype=np.float64)).ravel()
    doubtful = []

    def belongs(at: int) -> bool | None:
        name, values = names[at], table[:, at].toarray().ravel()
        if sure[at] or (
            len(names) > 10 and values.any() and np.allclose(2 * values, totals, rtol=1e-4)
        ):
            return True
        stands_out = is_fractional and _is_whole(values) and np.count_nonzero(values > 1) >= 10
        if not may_be_annotation(name):
            if stands_out or (is_phrase in styles and is_phrase(name) and _are_labels(values)):
                return True
            return None if any(style(name) for style in styles) else False
        if stands_out or any(style(name) for style in styles) or _are_labels(values):
            return True
        doubtful.append(at)
        return None

    found = _from_the_edges(len(names), belongs) | sure
    if kept := [names[at] for at in doubtful if not found[at]]:
        context.note(
            f"{dataset.name}: kept {listed(kept)} among the genes, as the values look like counts. "
            f"{_DECIDE}"
        )
    return found


def _is_whole(values: np.ndarray) -> bool:
    return bool((values == np.rint(values)).all() and np.abs(values).max() < 2**62)


def _are_labels(values: np.ndarray) -> bool:
    """Whether values are codes or a running number, rather than a gene's counts."""
    kinds, counts = np.unique(values.astype(np.float64), return_counts=True)
    if len(values) < 10 or not values.any():
        return False
    if len(kinds) == 1 or (counts.max() < len(values) - 5 and (np.diff(values) >= 0).all()):
        return True
    if not _is_whole(values) or kinds[0] < 0:
        return False
    # The best of two codes for labels: all alike, or each with a frequency that must be paid for.
    alike = -len(values) * math.log(len(kinds))
    own = counts @ np.log(counts / len(values)) - (len(kinds) - 1) / 2 * math.log(len(values))
    unused = math.log(math.comb(int(kinds[-1]) + 1, len(kinds)))
    return max(alike, float(own)) - unused > _as_counts(kinds, counts) + _DECISIVE


def _as_counts(kinds: np.ndarray, counts: np.ndarray) -> float:
    """The log-likelihood under the best of some negative binomials with the values' mean."""
    from scipy.special import gammaln

    mean, size = counts @ kinds / counts.sum(), np.geomspace(0.01, 1e4, 25)[:, None]
    each = gammaln(kinds + size) - gammaln(size) - gammaln(kinds + 1)
    each += size * np.log(size / (size + mean)) + kinds * np.log(mean / (size + mean))
    return float((each @ counts).max())
