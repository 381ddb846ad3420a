"""Columns and data frames as AnnData has stored them, from its first releases on.

Importing anndata itself would cost more time than reading a small file does.
"""

from contextlib import suppress
from typing import Any

import h5py
import numpy as np
import pandas as pd

from cellsne.readers.dataset import Context, named
from cellsne.readers.matrices.containers import is_array, members, require_written
from cellsne.readers.text.decoding import decode_name


def text(value: Any) -> str:
    """An attribute or a name, which HDF5 may give as bytes or as an array of one."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return decode_name(value) if isinstance(value, bytes) else str(value)


def plain(values: np.ndarray) -> np.ndarray:
    """Numbers in this machine's byte order; anything else as Python strings."""
    if values.dtype.kind in "biuf":
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    items = values.tolist()
    # Nearly always they are UTF-8, which needs no call into Python for each.
    with suppress(TypeError, UnicodeDecodeError):
        return np.fromiter(map(bytes.decode, items), object, len(items))
    return np.array([decode_name(v) if type(v) is bytes else str(v) for v in items], dtype=object)


def read_column(node: Any, parent: Any = None) -> Any:
    if is_array(node):
        values = plain(node[:])
        reference = node.attrs.get("categories")
        if reference is None:
            return values
        # Release 0.7 points to the categories: by an HDF5 reference, or by a path in Zarr.
        return _categorical(values, parent[reference], parent[reference].attrs)
    if "codes" in node:
        return _categorical(node["codes"][:], node["categories"], node.attrs)
    values, missing = plain(node["values"][:]), node["mask"][:].astype(bool)
    if values.dtype == object:
        return np.where(missing, np.array(None), values)
    column = pd.array(values)
    column[missing] = pd.NA
    return column


def _categorical(codes: np.ndarray, categories: Any, attrs: Any) -> pd.Categorical:
    names = read_column(categories)
    index = pd.Index(names, dtype=names.dtype)
    return pd.Categorical.from_codes(codes, index, ordered=bool(attrs.get("ordered", False)))


def frame_length(node: Any) -> int:
    """The number of rows, without reading them."""
    if not is_array(node):
        node = node[text(node.attrs["_index"])]
    if not is_array(node):
        node = node["codes" if "codes" in node else "values"]
    return node.shape[0]


def read_frame(name: str, node: Any, uns: Any, context: Context) -> pd.DataFrame:
    if is_array(node):
        return _read_records(name, node, uns)
    index_key = text(node.attrs["_index"])
    index = node[index_key]
    # Zarr leaves out chunks of zeros and of empty text, so only a long index is held to this.
    if is_array(index) and (isinstance(index, h5py.Dataset) or index.shape[0] > 2):
        require_written(name, index)
    frame = named(read_column(index, node))
    frame.index.name = None if index_key == "_index" else index_key
    columns = {}
    for key in map(text, np.atleast_1d(node.attrs.get("column-order", []))):
        column = node[key]
        if column.ndim == 1 if is_array(column) else {"codes", "mask"} & set(members(column)):
            columns[key] = read_column(column, node)
        else:
            context.warn(f"{name}: the column {key!r} is of an unknown kind, and was left out.")
    return pd.DataFrame(columns, index=frame.index)


def _read_records(name: str, node: Any, uns: Any) -> pd.DataFrame:
    """Before 0.7: one record array that starts with the index, and categories kept in `uns`."""
    require_written(name, node)
    records = node[:]
    index, *keys = records.dtype.names
    frame = named(plain(records[index]))
    for key in keys:
        if records[key].ndim > 1:
            continue
        values = plain(records[key])
        categories = None if uns is None else uns.get(f"{key}_categories")
        if categories is not None and values.dtype.kind in "iu":
            labels = plain(np.atleast_1d(categories[...]))
            if values.max(initial=-1) < len(labels):
                values = pd.Categorical.from_codes(values, labels)
        frame[key] = values
    return frame
