"""A run's result as an AnnData in memory."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from cellsne.core.sparse import stack
from cellsne.engine.stored import StoredRun
from cellsne.results.contents import Contents, result_of
from cellsne.results.encoding import plain_column


def to_anndata(
    run: StoredRun, *, all_genes: bool = False, neighbors: bool | int | None = None
) -> AnnData:
    return as_anndata(result_of(run, all_genes=all_genes, neighbors=neighbors))


def as_anndata(contents: Contents) -> AnnData:
    blocks = defaultdict(list)
    for matrices in contents.matrices:
        for name, matrix in matrices.items():
            blocks[name].append(matrix)
    layers = {
        name: stack(blocks.pop(name)).to_scipy(len(contents.var)).copy() for name in list(blocks)
    }
    raw = None
    if contents.raw_var is not None:
        every_gene = stack(list(contents.raw)).to_scipy(len(contents.raw_var))
        raw = {"X": every_gene, "var": _plain(contents.raw_var)}
    return AnnData(
        raw=raw,
        X=layers.pop("X", None),
        obs=_plain(contents.obs),
        var=_plain(contents.var),
        obsm={name: np.concatenate(list(rows)) for name, rows in contents.obsm.items()},
        varm=dict(contents.varm),
        obsp=dict(contents.obsp),
        layers=layers,
        uns=writable(contents.uns),
    )


def writable(entry: Any) -> Any:
    """An entry of `uns` as it would be read from a file: the user's own, and fit to be written."""
    if isinstance(entry, dict):
        return {key: writable(value) for key, value in entry.items() if value is not None}
    return np.array(entry, subok=True) if isinstance(entry, tuple | list | np.ndarray) else entry


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    columns = {name: plain_column(table[name]) for name in table}
    return pd.DataFrame(columns, index=table.index.astype(object))
