"""Loom: a dense HDF5 matrix of genes by cells, with an array for each attribute."""

import html
from functools import partial
from typing import Any

import pandas as pd

from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.contract import Format, Found
from cellsne.readers.dataset import Context, Dataset, named, no_such
from cellsne.readers.io.files import File
from cellsne.readers.io.hdf5 import open_hdf5
from cellsne.readers.matrices.containers import StoredMatrix, is_array, members, require_numbers
from cellsne.readers.matrices.elements import plain
from cellsne.readers.matrices.held import HeldMatrix
from cellsne.readers.matrices.sparse import Matrix
from cellsne.readers.names.genes import simplified

_CELL_NAMES = ("cellid", "obsnames", "cellnames", "cellname", "barcode", "barcodes")
_GENE_NAMES = ("gene", "varnames", "genenames", "genename", "genesymbol", "accession", "geneid")


def _read(found: Found, context: Context) -> Dataset:
    file, settings = found.file, context.settings
    with open_hdf5(file) as root:
        keys = {"X": "matrix"} | {name: f"layers/{name}" for name in members(root.get("layers"))}
        layer = settings.layer or "X"
        if layer not in keys:
            raise no_such(file.name, "layer", layer, "--layer", keys)
        matrix = _open_matrix(file, keys[layer])
        cells, features = matrix.shape
        if max(matrix.shape) > 10 * file.size():
            raise InputError(
                f"{file.name} declares {cells:,} cells and {features:,} features, "
                "more than a file of its size can hold.",
                limits.DAMAGED,
            )
        obs, wide = _attributes(root.get("col_attrs"), cells, _CELL_NAMES)
        var, _ = _attributes(root.get("row_attrs"), features, _GENE_NAMES)
        if settings.use_rep not in (None, "X"):
            if settings.use_rep not in wide:
                raise no_such(file.name, "attribute", str(settings.use_rep), "--use-rep", wide)
            matrix = HeldMatrix(root["col_attrs"][settings.use_rep][:])
            var = named(range(matrix.shape[1]))
    others = {name: partial(_open_matrix, file, key) for name, key in keys.items() if name != layer}
    return Dataset(file.name, "Loom", matrix, obs, var, layers=others, representations=wide)


def _open_matrix(file: File, key: str) -> Matrix:
    with open_hdf5(file) as root:
        require_numbers(file.name, root[key])
        features, cells = root[key].shape
    limits.check_shape(file.name, cells, features, dense=True)
    return StoredMatrix(file, "hdf5", key, "transposed", (cells, features))


def _attributes(group: Any, length: int, names: tuple[str, ...]) -> tuple[pd.DataFrame, list[str]]:
    """The attributes with one value for each item, and the names of those with several."""
    columns, wide = {}, []
    for key in members(group):
        array = group[key]
        if not is_array(array) or array.shape[:1] != (length,) or array.dtype.names:
            continue
        if array.size == length:
            values = plain(array[:].reshape(length))
            # Loom 2 writes what is not ASCII as XML character references.
            if values.dtype == object:
                values[:] = [html.unescape(v) if "&#" in v else v for v in values]
            columns[key] = values
        elif array.ndim == 2 and array.dtype.kind in "iuf":
            wide.append(key)
    spelling = {simplified(key): key for key in columns}
    index = next((spelling[name] for name in names if name in spelling), None)
    labels = named(range(length) if index is None else columns.pop(index)).index
    return pd.DataFrame(columns, index=labels), wide


LOOM = Format(
    "Loom",
    lambda probe: is_array(probe.root.get("matrix")),
    _read,
    suffixes=("loom",),
    opens_quickly=True,
    has_layers=True,
)
