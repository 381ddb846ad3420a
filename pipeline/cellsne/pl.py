"""Figures of a map, on Matplotlib axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from scipy.sparse import issparse

from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.plotting.colorings import Colorings, unknown_key
from cellsne.plotting.figure import draw_map
from cellsne.plotting.palette import RAMP
from cellsne.quality.labels import Column, Groups, most_telling, read_column, read_columns

if TYPE_CHECKING:
    from anndata import AnnData

    from cellsne.api import Run

__all__ = ["tsne"]


def tsne(
    data: "Run | AnnData",
    color: str | None = None,
    *,
    ax: Axes | None = None,
    basis: str = "X_tsne",
    title: str | None = None,
    labels: bool = True,
    legend: bool = True,
    size: float | None = None,
    palette: Sequence[str] | None = None,
    cmap: str = RAMP,
) -> Axes:
    """Draw the map of a run, or `obsm[basis]` of an AnnData, on `ax` or on new axes.

    `color` is an `obs` column or a gene; by default, the labels that say most about the map.
    `labels` writes each group's name on it. `size` is a dot's diameter in points. `palette` gives
    a colour for each group, and `cmap` names the colour map for numbers.
    """
    if isinstance(data, StoredRun):
        if basis != "X_tsne":
            raise InputError("A run is drawn by its map.", "For another basis, give its AnnData.")
        colorings = Colorings(data)
        positions, color = data["embed"].positions, color or colorings.default
        column: Column | None = colorings[color]
    else:
        positions = _positions(data, basis)
        placed = np.isfinite(positions).all(axis=1)
        positions = positions[placed]
        color = color or most_telling(read_columns(data.obs[placed]), positions)
        column = None if color is None else _column(data, color, placed)
    if palette is not None and isinstance(column, Groups) and len(palette) < len(column.names):
        raise InputError(
            f"The palette has {len(palette)} colours, and {color} has {len(column.names)} groups.",
            "Give a colour for each group.",
        )
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(8, 5.5), layout="compressed")[1]
    draw_map(
        ax,
        positions,
        column,
        title=(color or "") if title is None else title,
        method="t-SNE" if "tsne" in basis.lower() else basis.removeprefix("X_").upper(),
        labels=labels,
        legend=legend,
        size=size,
        palette=palette,
        cmap=cmap,
    )
    return ax


def _positions(adata: "AnnData", basis: str) -> np.ndarray:
    if basis not in adata.obsm:
        raise InputError(
            f"The AnnData has no obsm[{basis!r}].", "Call `cellsne.tl.tsne(adata)` first."
        )
    positions = np.asarray(adata.obsm[basis], np.float32)
    if not 1 <= positions.shape[1] <= 3 or not np.isfinite(positions).all(axis=1).any():
        raise InputError(
            f"obsm[{basis!r}] is not a map.", "A map has one to three finite coordinates a cell."
        )
    return positions


def _column(adata: "AnnData", key: str, cells: np.ndarray) -> Column:
    """As in Scanpy, a gene's values come from `.raw` if it has the gene."""
    if key in adata.obs:
        return read_column(adata.obs[key][cells])
    for holder in (adata.raw, adata):
        if holder is not None and holder.X is not None and key in holder.var_names:
            gene = holder.var_names.tolist().index(key)
            values = holder.X[:, gene : gene + 1]
            if hasattr(values, "compute"):
                values = values.compute()
            return np.asarray(values.toarray() if issparse(values) else values, float)[cells, 0]
    raise unknown_key(key, list(map(str, adata.obs.columns)), adata.var_names.tolist())
