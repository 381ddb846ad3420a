"""A run's results, copied onto the user's own object."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from cellsne.core.tables import scatter, with_columns
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.readers.matrices.held import in_memory
from cellsne.readers.names.cells import CellNames
from cellsne.readers.names.genes import match_genes
from cellsne.results.assemble import writable
from cellsne.results.contents import Contents, contents_of
from cellsne.results.tables import gene_columns
from cellsne.stages.columns import added_columns
from cellsne.stages.filter import QUALITY_COLUMNS


def annotate(
    run: StoredRun, adata: AnnData, *, neighbors: bool | int = False, key_added: str | None = None
) -> None:
    """Add the run's embeddings, columns and entries to `adata`, matched by name."""
    if key_added is not None and not (
        isinstance(key_added, str) and key_added and "/" not in key_added
    ):
        raise InputError(f"key_added cannot be {key_added!r}.", 'Give a name such as "second".')
    suffix = f"_{key_added}" if key_added else ""
    contents = contents_of(run, neighbors=neighbors)
    if not isinstance(adata.obs, pd.DataFrame):
        # Those of `read_lazy` are on disk, and may be without their names.
        adata.obs, adata.var = in_memory(adata.obs), in_memory(adata.var)
    known = CellNames(run.source.obs())
    cells = known.names
    rows = _find_cells(known, adata.obs_names, run.kept.cell_mask())
    found = rows >= 0
    if not found.any():
        raise InputError(
            f"None of the object's cells is in the run: its names look like {adata.obs_names[0]}, "
            f"and the run's like {contents.obs.index[0]}.",
            "Pass the object that the run was made from, with its cell names unchanged.",
        )

    # Quality columns that the user has already are theirs, and may cover the dropped cells too.
    theirs = set(QUALITY_COLUMNS).intersection(adata.obs)
    columns = {"cellsne_kept": found} | {
        name: _take(values, rows)
        for name, values in added_columns(run, cells).items()
        if name not in theirs
    }
    adata.obs = adata.obs.assign(**{name + suffix: values for name, values in columns.items()})
    obsm = [
        name for name in contents.obsm if name != run.settings.use_rep or name not in adata.obsm
    ]
    for name in obsm:
        values = np.concatenate(list(contents.obsm[name]))[rows[found]]
        adata.obsm[name + suffix] = scatter(values, np.flatnonzero(found), adata.n_obs)
    if contents.obsp and not found.all():
        warn(
            f"{np.count_nonzero(~found):,} cells are not on the map and have no neighbours, so "
            f'Leiden would make each a cluster. Cluster `adata[adata.obs["cellsne_kept{suffix}"]]`.'
        )
    for name, graph in contents.obsp.items():
        pick = sparse.csr_matrix(
            (np.ones(found.sum(), np.float32), (np.flatnonzero(found), rows[found])),
            (adata.n_obs, graph.shape[0]),
        )
        adata.obsp[name + suffix] = (pick @ graph @ pick.T).tocsr()
    if contents.varm:
        _annotate_genes(run, adata, contents, suffix)
    renamed = {*columns, *obsm, *contents.obsp, "highly_variable"}
    if suffix and "neighbors" in contents.uns:
        # With "n_pcs" alone, Scanpy would look for the components in X_pca.
        contents.uns["neighbors"]["params"]["use_rep"] = run.representation_key
    for name, entry in contents.uns.items():
        # "log1p" describes the result's X, and this object's X is left as it was.
        if name != "log1p" and not _is_the_users(adata.uns.get(name + suffix), entry):
            adata.uns[name + suffix] = _with_suffix(writable(entry), renamed, suffix)


def _is_the_users(present: Any, ours: Mapping[str, Any]) -> bool:
    """Whether an entry of `uns` is a test of the user's own, where ours would be marked."""
    tool = ours.get("params", {}).get("tool")
    return bool(tool) and present is not None and present.get("params", {}).get("tool") != tool


def _with_suffix(entry: dict[str, Any], renamed: set[str], suffix: str) -> dict[str, Any]:
    """An entry of `uns`, pointing at the renamed columns and matrices."""
    for key, value in entry.items():
        if key == "params":
            _with_suffix(value, renamed, suffix)
        elif isinstance(value, str) and value in renamed:
            entry[key] = value + suffix
    return entry


def _find_cells(known: CellNames, names: pd.Index, kept: np.ndarray) -> np.ndarray:
    """For each name, its row among the kept cells, or -1."""
    if not names.is_unique:
        # Repeats were numbered in input order, so only the input itself can be matched.
        names = make_index_unique(names.astype(object))
        if not names.equals(known.names):
            raise InputError(
                "The object has repeated cell names, so its cells cannot be told apart.",
                "Call `obs_names_make_unique()` on the whole input, before taking a subset.",
            )
    places = known.find_each_once(names)
    unknown = np.count_nonzero(places < 0)
    if 0 < unknown < len(names):
        warn(f"{unknown:,} of the object's cells were not in the run's input, and get no place.")
    return np.where((places >= 0) & kept[places], (np.cumsum(kept) - 1)[places], -1)


def _annotate_genes(run: StoredRun, adata: AnnData, contents: Contents, suffix: str) -> None:
    known = run.source.var()
    rows = known.index.get_indexer(make_index_unique(adata.var_names.astype(object)))
    if (rows < 0).any():
        _, (keys, others) = match_genes([known, adata.var])
        rows = np.where(rows < 0, keys.get_indexer(others), rows)
    found = np.flatnonzero(rows >= 0)
    if not len(found):
        warn("None of the object's gene names is in the run, so `var` is left as it was.")
        return
    columns = gene_columns(run).items()
    ours = {
        name + suffix: scatter(values[rows[found]], found, adata.n_vars) for name, values in columns
    }
    adata.var = with_columns(adata.var, ours)
    rows = np.where(rows >= 0, contents.var.index.get_indexer(known.index)[rows], -1)
    for name, values in contents.varm.items():
        adata.varm[name + suffix] = np.where(rows[:, None] >= 0, values[rows], 0)


def _take(values: np.ndarray | pd.Categorical, rows: np.ndarray) -> np.ndarray | pd.Categorical:
    """`values` at `rows`, with a missing value at -1."""
    return pd.api.extensions.take(values, rows, allow_fill=True)
