"""Figures of a map, of genes and of conditions, on Matplotlib axes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from scipy.sparse import issparse

from cellsne.core.groups import LABEL, Groups
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.plotting import conditions, expression
from cellsne.plotting.cells import Cells
from cellsne.plotting.colorings import Colorings
from cellsne.plotting.figure import draw_panel, draw_panels
from cellsne.plotting.lookup import GeneNames, unknown_key
from cellsne.plotting.maps import map_charts
from cellsne.plotting.palette import MISSING, RAMP, group_colors
from cellsne.plotting.panels import Style, make_panels
from cellsne.plotting.picture import over_map
from cellsne.plotting.sheet import Chart, draw_alone, draw_sheet
from cellsne.quality.labels import Column, most_telling, read_column, read_columns
from cellsne.readers.matrices.colors import stored_colors
from cellsne.results.comparison import Comparison

if TYPE_CHECKING:
    from anndata import AnnData

    from cellsne.api import Run

__all__ = ["composition", "dotplot", "heatmap", "tsne", "umap", "violin", "volcano"]


def tsne(
    data: "Run | AnnData",
    color: str | Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    basis: str = "X_tsne",
    title: str | Sequence[str] | None = None,
    labels: bool = True,
    legend: bool = True,
    size: float | None = None,
    palette: str | Sequence[Any] | Mapping[str, Any] | None = None,
    cmap: str | Colormap = RAMP,
    vmin: Any = None,
    vmax: Any = None,
    groups: str | Sequence[str] | None = None,
    split_by: str | None = None,
    over: "Run | AnnData | None" = None,
    ncols: int | None = None,
    legend_loc: str | None = "both",
    legend_fontsize: float | None = None,
    color_map: str | Colormap | None = None,
    na_color: str = MISSING,
    sort_order: bool = False,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    frameon: bool = False,
    show: bool | None = None,
    width: float | None = None,
    letters: bool | None = None,
) -> Any:
    """Draw a map, in one panel or several.

    Parameters
    ----------
    data
        A run, or an AnnData with a map in ``obsm[basis]``.
    color
        Columns of ``obs`` or genes, by symbol or ID; each gets a panel. By default, your names
        for the cells, or else the labels that say most about the map.
    ax
        Where to draw a single panel. By default, a new figure.
    basis
        The entry of an AnnData's ``obsm`` to draw, or a run's layout by that name.
    title
        One for each panel.
    labels, legend
        Whether to write each group's name on it, and whether to add a legend or a colour bar.
    size
        A dot's diameter in points.
    palette
        A colour for each group, as a list or by name, or a Matplotlib palette such as ``"tab20"``.
        By default ``uns["KEY_colors"]`` of the AnnData or of the run's input, or else colours for
        colour-blind readers. As in Scanpy, these are then stored there, so that subsets keep them.
    cmap, color_map
        The colour map for numbers, under either name.
    vmin, vmax
        The ends of the colour scale: a number, a percentile such as ``"p99"``, a function of the
        values, or a list with one of these for each of `color`.
    groups
        Colour only these groups, and leave the other cells grey.
    split_by
        A column of ``obs``. Each of its groups gets a panel, with the same axes and colours.
    over
        The run or AnnData whose map is drawn in grey beneath cells that were projected onto it.
    ncols
        The panels in a row.
    legend_loc
        As in Scanpy, ``"on data"``, ``"right margin"`` or ``None``. By default, both.
    legend_fontsize
        In points.
    na_color
        The colour of cells without a value.
    sort_order
        Draw high values on top, as Scanpy does. By default the order is shuffled.
    layer, use_raw, gene_symbols
        Where an AnnData's genes are found, as in Scanpy.
    frameon
        Draw a frame round each panel.
    show
        Call ``pyplot.show()`` at the end.
    width, letters
        The figure's width in millimetres, with text of a journal's size, and whether its panels
        get letters. With a `width`, several panels do by default.

    Returns
    -------
    matplotlib.axes.Axes or list of Axes
        A list if there are several panels.

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> rng = np.random.default_rng(0)
    >>> adata = anndata.AnnData(rng.poisson(2, (60, 2)).astype("float32"))
    >>> adata.var_names, adata.obs["donor"] = ["CD3E", "LYZ"], ["a", "b"] * 30
    >>> adata.obsm["X_tsne"] = rng.normal(size=(60, 2))
    >>> panels = cellsne.pl.tsne(adata, "CD3E", vmax="p99", split_by="donor")
    >>> [ax.get_title(loc="left") for ax in panels]
    ['CD3E · a (30)', 'CD3E · b (30)']
    """
    keys, wanted = _as_list(color), _as_list(groups)
    columns: Sequence[tuple[str, Column | None]]
    stored: Mapping[str, Mapping[str, str]]
    if isinstance(data, StoredRun):
        if layer or use_raw is not None or gene_symbols:
            raise InputError(
                "A run is drawn by its normalised genes.",
                "For another layer, give its AnnData.",
            )
        colorings = Colorings(data, basis)
        positions = colorings.layout.positions
        keys = keys or [colorings.default]
        columns, wanted = colorings.several(keys), colorings.group_names(keys, wanted)
        split = None if split_by is None else colorings[split_by]
        stored = colorings.input_colors
    else:
        positions = _positions(data, basis)
        placed = np.isfinite(positions).all(axis=1)
        positions = positions[placed]
        if not keys and LABEL in data.obs:
            keys = [LABEL]
        keys = keys or _as_list(most_telling(read_columns(data.obs[placed]), positions))
        holders = _holders(data, layer, use_raw)
        columns = [(key, _column(data, key, placed, holders, gene_symbols)) for key in keys]
        split = None if split_by is None else _column(data, split_by, placed, [], None)
        stored = stored_colors(data.obs, data.uns.get)
        if palette is None:
            _keep_colors(data, columns)
    style = Style(
        labels=labels and legend_loc in ("both", "on data"),
        legend=legend and legend_loc not in ("on data", "none", None),
        size=size,
        cmap=color_map or cmap,
        palette=palette,
        vmin=vmin,
        vmax=vmax,
        groups=wanted,
        sort_order=sort_order,
        na_color=na_color,
        font_size=legend_fontsize,
        method="t-SNE" if "tsne" in basis.lower() else basis.removeprefix("X_").upper(),
        stored_colors=stored,
    )
    panels = make_panels(columns or [("", None)], style, split)
    for number, text in enumerate(_as_list(title)[: len(panels)]):
        panels[number] = replace(panels[number], title=text)
    if over is not None:
        beneath = (
            Colorings(over, basis).layout.positions
            if isinstance(over, StoredRun)
            else _positions(over, basis)
        )
        positions, panels = over_map(beneath[np.isfinite(beneath).all(axis=1)], positions, panels)
    if ax is None:
        from matplotlib import pyplot

        ncols = ncols or (None if split is None else min(len(panels) // max(len(keys), 1), 4))
        if width is not None or letters:
            charts = map_charts(positions, panels, style)
            axes = draw_sheet(pyplot.figure(), charts, width, ncols, letters)
        else:
            axes = draw_panels(pyplot.figure(layout="none"), positions, panels, style, ncols)
    elif len(panels) == 1:
        draw_panel(ax, positions, panels[0], style)
        axes = [ax]
    else:
        raise InputError(f"{len(panels)} panels do not fit on one `ax`.", "Leave out `ax`.")
    for each in axes:
        each.spines[:].set_visible(frameon)
    if show:
        from matplotlib import pyplot

        pyplot.show()
    return axes[0] if len(axes) == 1 else axes


def umap(data: "Run | AnnData", color: str | Sequence[str] | None = None, **options: Any) -> Any:
    """Draw a UMAP, in one panel or several.

    Parameters
    ----------
    data
        A run that was given ``umap=True``, or an AnnData with ``obsm["X_umap"]``.
    color, **options
        As in `tsne`.

    Returns
    -------
    matplotlib.axes.Axes or list of Axes

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).normal(size=(60, 5)))
    >>> adata.obsm["X_umap"] = cellsne.UMAP().fit_transform(adata.X)
    >>> cellsne.pl.umap(adata).get_xlabel()
    'UMAP 1'
    """
    return tsne(data, color, **{"basis": "X_umap", **options})


def _keep_colors(adata: "AnnData", columns: Sequence[tuple[str, Column | None]]) -> None:
    """Writing to a view would copy it, so a view is left alone."""
    for key, groups in () if adata.is_view else columns:
        if isinstance(groups, Groups) and f"{key}_colors" not in adata.uns:
            column = adata.obs[key]
            is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
            if is_categorical and list(map(str, column.cat.categories)) == groups.names:
                adata.uns[f"{key}_colors"] = group_colors(len(groups.names))


def dotplot(
    data: "Run | AnnData",
    genes: str | Sequence[str] | None = None,
    groupby: str | None = None,
    *,
    groups: str | Sequence[str] | None = None,
    split_by: str | None = None,
    cmap: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    ax: Axes | None = None,
    width: float | None = None,
) -> Any:
    """Draw each gene's mean in each group as a colour, and its share of cells as a size.

    Parameters
    ----------
    data
        A run, or an AnnData of normalised values.
    genes
        Genes, or numeric columns of ``obs``. For a run, by default a few markers of each group.
    groupby
        A column of ``obs``. By default your names for the cells, or else the clusters.
    groups
        Show only these groups, in this order.
    split_by
        A column, such as the condition, by which each group is divided.
    cmap
        A Matplotlib colour map.
    layer, use_raw
        Where an AnnData's genes are found, as in Scanpy.
    ax
        Where to draw. By default, a new figure.
    width
        The new figure's width in millimetres.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (60, 2)).astype("float32"))
    >>> adata.var_names, adata.obs["type"] = ["CD3E", "LYZ"], ["T", "B"] * 30
    >>> ax = cellsne.pl.dotplot(adata, ["CD3E", "LYZ"], "type")
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['B', 'T']
    """
    given = _cells(data, layer, use_raw), _as_list(genes), groupby, _as_list(groups), split_by
    return _drawn(expression.dotplot(*given, cmap), ax, width)


def heatmap(
    data: "Run | AnnData",
    genes: str | Sequence[str] | None = None,
    groupby: str | None = None,
    *,
    groups: str | Sequence[str] | None = None,
    split_by: str | None = None,
    cmap: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    ax: Axes | None = None,
    width: float | None = None,
) -> Any:
    """Draw genes by cells as z-scores, in an equal random sample of each group.

    Parameters
    ----------
    data, genes, groupby, groups, split_by, cmap, layer, use_raw, ax, width
        As in `dotplot`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (60, 2)).astype("float32"))
    >>> adata.var_names, adata.obs["type"] = ["CD3E", "LYZ"], ["T", "B"] * 30
    >>> ax = cellsne.pl.heatmap(adata, ["CD3E", "LYZ"], "type", width=85)
    >>> round(float(ax.get_figure().figure.get_figwidth() * 25.4))
    85
    """
    given = _cells(data, layer, use_raw), _as_list(genes), groupby, _as_list(groups), split_by
    return _drawn(expression.heatmap(*given, cmap), ax, width)


def violin(
    data: "Run | AnnData",
    keys: str | Sequence[str] | None = None,
    groupby: str | None = None,
    *,
    groups: str | Sequence[str] | None = None,
    split_by: str | None = None,
    ncols: int | None = None,
    letters: bool | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    ax: Axes | None = None,
    width: float | None = None,
) -> Any:
    """Draw the spread of genes or scores in each group, a panel for each.

    Parameters
    ----------
    data, keys, groupby, groups, split_by, layer, use_raw, ax, width
        As in `dotplot`.
    ncols, letters
        The panels in a row, and whether they get letters. By default, several do.

    Returns
    -------
    matplotlib.axes.Axes or list of Axes

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (60, 2)).astype("float32"))
    >>> adata.var_names, adata.obs["type"] = ["CD3E", "LYZ"], ["T", "B"] * 30
    >>> panels = cellsne.pl.violin(adata, ["CD3E", "LYZ"], "type")
    >>> [ax.get_title(loc="left") for ax in panels]
    ['CD3E', 'LYZ']
    """
    given = _cells(data, layer, use_raw), _as_list(keys), groupby, _as_list(groups), split_by
    return _drawn(expression.violins(*given), ax, width, ncols, letters)


def composition(
    data: "Run | AnnData | Comparison",
    by: str | None = None,
    sample: str | Sequence[str] | None = None,
    groupby: str | None = None,
    *,
    groups: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    width: float | None = None,
) -> Any:
    """Draw each group's share of the cells: a bar for each condition, a point for each sample.

    Parameters
    ----------
    data
        What `Run.compare` returned, a run, or an AnnData.
    by, sample
        The columns of conditions and of samples. Without them, a run's last comparison is drawn,
        with a star for each finding.
    groupby, groups, ax, width
        As in `dotplot`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (60, 2)).astype("float32"))
    >>> adata.var_names, adata.obs["type"] = ["CD3E", "LYZ"], ["T", "B"] * 30
    >>> adata.obs["mouse"] = np.repeat(["m1", "m2", "m3", "m4"], 15)
    >>> adata.obs["diet"] = np.repeat(["control", "fat"], 30)
    >>> ax = cellsne.pl.composition(adata, "diet", "mouse", "type")
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['control (n = 2)', 'fat (n = 2)']
    """
    if isinstance(data, StoredRun | Comparison) and not (by or sample or groupby):
        charts = conditions.tested_composition(_comparison(data), _as_list(groups))
    else:
        shares = conditions.shares_of(_cells(data), by, _as_list(sample), groupby)
        charts = conditions.composition(shares, _as_list(groups))
    return _drawn(charts, ax, width)


def volcano(
    data: "Run | Comparison | pd.DataFrame",
    groups: str | Sequence[str] | None = None,
    *,
    genes: str | Sequence[str] | None = None,
    ncols: int | None = None,
    letters: bool | None = None,
    ax: Axes | None = None,
    width: float | None = None,
) -> Any:
    """Draw each gene's change between conditions against its p-value, a panel for each group.

    Parameters
    ----------
    data
        What `Run.compare` returned, a run with a comparison, or a table like ``genes.csv``.
    groups
        Show only these groups.
    genes
        The genes to name. By default, the most significant.
    ncols, letters, ax, width
        As in `violin`.

    Returns
    -------
    matplotlib.axes.Axes or list of Axes

    Examples
    --------
    >>> import pandas as pd, cellsne
    >>> table = pd.DataFrame({"group": "B", "gene": ["ISG15", "ACTB"], "log2_fold_change": [4, 0]})
    >>> table["pvalue"] = table["padj"] = [1e-9, 0.8]
    >>> cellsne.pl.volcano(table).get_title(loc="left").splitlines()
    ['B', '1 up, 0 down']
    """
    table = data if isinstance(data, pd.DataFrame) else _comparison(data).genes
    charts = conditions.volcanoes(table, _as_list(groups), _as_list(genes))
    return _drawn(charts, ax, width, ncols, letters)


def _comparison(data: Any) -> Comparison:
    if not isinstance(data, StoredRun | Comparison):
        raise InputError(
            f"A {type(data).__name__} holds no comparison.", "Give what `run.compare` returns."
        )
    return data if isinstance(data, Comparison) else Comparison(data)


def _cells(data: Any, layer: str | None = None, use_raw: bool | None = None) -> Cells:
    if isinstance(data, StoredRun):
        if layer or use_raw is not None:
            raise InputError(
                "A run is drawn by its normalised genes.", "For another layer, give its AnnData."
            )
        return Cells.of_run(Colorings(data))
    if not hasattr(data, "obs"):
        raise InputError(f"A {type(data).__name__} has no cells.", "Give a run or an AnnData.")
    holders, every = _holders(data, layer, use_raw), np.ones(data.n_obs, bool)

    def read(keys: Sequence[str]) -> list[Column]:
        return [_column(data, key, every, holders, None) for key in keys]

    return Cells(data.obs, read, stored_colors(data.obs, data.uns.get))


def _drawn(
    charts: Sequence[Chart],
    ax: Axes | None,
    width: float | None,
    ncols: int | None = None,
    letters: bool | None = None,
) -> Any:
    if ax is None:
        from matplotlib import pyplot

        axes = draw_sheet(pyplot.figure(), charts, width, ncols, letters)
        return axes[0] if len(axes) == 1 else axes
    if len(charts) > 1:
        raise InputError(f"{len(charts)} panels do not fit on one `ax`.", "Leave out `ax`.")
    draw_alone(ax, charts[0])
    return ax


def _as_list(given: Any) -> list[str]:
    return [] if given is None else [str(each) for each in np.atleast_1d(given)]


def _positions(adata: "AnnData", basis: str) -> np.ndarray:
    if basis not in adata.obsm:
        raise InputError(
            f"The AnnData has no obsm[{basis!r}].",
            "Run with `umap=True`."
            if basis == "X_umap"
            else "Call `cellsne.tl.tsne(adata)` first.",
        )
    positions = np.asarray(adata.obsm[basis], np.float32)
    if not 1 <= positions.shape[1] <= 3 or not np.isfinite(positions).all(axis=1).any():
        raise InputError(
            f"obsm[{basis!r}] is not a map.", "A map has one to three finite coordinates a cell."
        )
    return positions


def _holders(adata: "AnnData", layer: str | None, use_raw: bool | None) -> list[tuple[Any, Any]]:
    """Each `var` with its matrix. As in Scanpy, a gene's values come from `.raw` if it has them."""
    if layer is not None:
        if layer not in adata.layers:
            raise InputError(f"The AnnData has no layer {layer!r}.", "Leave out `layer`.")
        return [(adata.var, adata.layers[layer])]
    if use_raw and adata.raw is None:
        raise InputError("The AnnData has no `.raw`.", "Leave out `use_raw`.")
    holders = (adata.raw if use_raw is not False else None, None if use_raw else adata)
    return [(each.var, each.X) for each in holders if each is not None and each.X is not None]


def _column(
    adata: "AnnData", key: str, cells: np.ndarray, holders: list[tuple[Any, Any]], by: str | None
) -> Column:
    if key in adata.obs:
        return read_column(adata.obs[key][cells])
    known: list[str] = []
    for var, matrix in holders:
        genes = GeneNames(pd.DataFrame(index=var[by].astype(str)) if by in var else var)
        if (gene := genes.place(key)) is not None:
            values = matrix[:, gene : gene + 1]
            if hasattr(values, "compute"):
                values = values.compute()
            return np.asarray(values.toarray() if issparse(values) else values, float)[cells, 0]
        known += genes.symbols
    raise unknown_key(key, list(map(str, adata.obs.columns)), known)
