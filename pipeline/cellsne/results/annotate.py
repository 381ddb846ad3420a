"""A run's results, copied onto the user's own object."""

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.results.assemble import writable
from cellsne.results.contents import contents_of
from cellsne.results.labels import label_column
from cellsne.results.summary import obs_columns
from cellsne.results.tables import gene_columns, scatter, with_columns
from cellsne.stages import normalize


def annotate(run: StoredRun, adata: AnnData, *, neighbors: bool | int = False) -> None:
    """Add the run's embeddings, columns and entries to `adata`, matched by name."""
    contents = contents_of(run, neighbors=neighbors)
    cells = run.source.obs().index
    rows = _find_cells(cells, adata.obs_names, run.kept.cell_mask())
    found = rows >= 0
    if not found.any():
        raise InputError(
            f"None of the object's cells is in the run: its names look like {adata.obs_names[0]}, "
            f"and the run's like {contents.obs.index[0]}.",
            "Pass the object that the run was made from, with its cell names unchanged.",
        )

    columns = run.kept.quality_columns() | obs_columns(run) | label_column(run, cells)
    taken = {name: _take(values, rows) for name, values in columns.items()}
    # Quality columns that the user has already are theirs, and may cover the dropped cells too.
    theirs = set(run.kept.quality_columns()).intersection(adata.obs)
    adata.obs = adata.obs.assign(
        cellsne_kept=found, **{name: taken[name] for name in taken if name not in theirs}
    )
    for name, blocks in contents.obsm.items():
        if name != run.settings.use_rep or name not in adata.obsm:
            values = np.concatenate(list(blocks))[rows[found]]
            adata.obsm[name] = scatter(values, np.flatnonzero(found), adata.n_obs)
    if contents.obsp and not found.all():
        warn(
            f"{np.count_nonzero(~found):,} cells are not on the map and have no neighbours, so "
            'Leiden would make each a cluster. Cluster `adata[adata.obs["cellsne_kept"]]`.'
        )
    for name, graph in contents.obsp.items():
        pick = sparse.csr_matrix(
            (np.ones(found.sum(), np.float32), (np.flatnonzero(found), rows[found])),
            (adata.n_obs, graph.shape[0]),
        )
        adata.obsp[name] = (pick @ graph @ pick.T).tocsr()
    if run[normalize.STAGE].matrix is not None:
        _annotate_genes(run, adata, contents.var.index, contents.varm["PCs"])
    # "log1p" describes the result's X, and this object's X is left as it was.
    left_out = {"log1p"}
    if "rank_genes_groups" in adata.uns and "cellsne" not in adata.uns:
        # The user's own test stays.
        left_out.add("rank_genes_groups")
    adata.uns.update(writable({k: v for k, v in contents.uns.items() if k not in left_out}))


def _find_cells(input_names: pd.Index, names: pd.Index, kept: np.ndarray) -> np.ndarray:
    """For each name, its row among the kept cells, or -1."""
    if not names.is_unique:
        # Repeats were numbered in input order, so only the input itself can be matched.
        names = make_index_unique(names.astype(object))
        if not names.equals(input_names):
            raise InputError(
                "The object has repeated cell names, so its cells cannot be told apart.",
                "Call `obs_names_make_unique()` on the whole input, before taking a subset.",
            )
    unknown = np.count_nonzero(input_names.get_indexer(names) < 0)
    if 0 < unknown < len(names):
        warn(f"{unknown:,} of the object's cells were not in the run's input, and get no place.")
    return input_names[kept].get_indexer(names)


def _annotate_genes(run: StoredRun, adata: AnnData, chosen: pd.Index, loadings: np.ndarray) -> None:
    names = make_index_unique(adata.var_names.astype(object))
    rows = run.source.var().index.get_indexer(names)
    found = np.flatnonzero(rows >= 0)
    if not len(found):
        warn("None of the object's gene names is in the run, so `var` is left as it was.")
        return
    columns = gene_columns(run).items()
    ours = {name: scatter(values[rows[found]], found, adata.n_vars) for name, values in columns}
    adata.var = with_columns(adata.var, ours)
    rows = chosen.get_indexer(names)
    adata.varm["PCs"] = np.where(rows[:, None] >= 0, loadings[rows], 0)


def _take(values: np.ndarray | pd.Categorical, rows: np.ndarray) -> np.ndarray | pd.Categorical:
    """`values` at `rows`, with a missing value at -1."""
    return pd.api.extensions.take(values, rows, allow_fill=True)
