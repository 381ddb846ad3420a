"""AnnData's on-disk format, written a block at a time to an HDF5 or a Zarr group.

anndata cannot append to a dense array, takes a second to import, and under pandas 3 writes text
that its earlier releases and R cannot read. What is written here is the plain subset they all read.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from cellsne.core.sparse import Csr
from cellsne.results.contents import Contents


class Backend(Protocol):
    """The two calls in which h5py and Zarr differ."""

    def array(self, group: Any, name: str, values: np.ndarray) -> Any:
        """Store a whole array. One of objects holds text."""

    def growing(self, group: Any, name: str, dtype: np.dtype, row: tuple[int, ...]) -> Any:
        """An array of no rows yet, that can be resized."""


def write_anndata(root: Any, contents: Contents, backend: Backend) -> None:
    writer = _Writer(backend)
    _stamp(root, "anndata", "0.1.0")
    writer.frame(root, "obs", contents.obs)
    writer.frame(root, "var", contents.var)
    for name, entries in {"varm": contents.varm, "varp": {}, "uns": contents.uns}.items():
        writer.element(root, name, entries)
    layers, obsm, obsp = (_group(root, name, "dict") for name in ("layers", "obsm", "obsp"))
    for name, blocks in contents.obsm.items():
        writer.dense(obsm, name, blocks)
    for name, graph in contents.obsp.items():
        stream = _SparseStream(backend, obsp, name, graph.shape)
        stream.append(Csr.of(graph))
        stream.finish()

    shape = (len(contents.obs), len(contents.var))
    if contents.raw_var is not None:
        raw = _group(root, "raw", "raw")
        writer.frame(raw, "var", contents.raw_var)
        writer.element(raw, "varm", {})
        stream = _SparseStream(backend, raw, "X", (len(contents.obs), len(contents.raw_var)))
        for block in contents.raw:
            stream.append(block)
        stream.finish()
    streams: dict[str, _SparseStream] = {}
    for matrices in contents.matrices:
        for name, matrix in matrices.items():
            if name not in streams:
                streams[name] = _SparseStream(backend, root if name == "X" else layers, name, shape)
            streams[name].append(matrix)
    for stream in streams.values():
        stream.finish()


def plain_column(column: pd.Series) -> Any:
    """A column in a type that the format has. Text that repeats or has gaps becomes categorical."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "biu":
        return (
            column.array
            if isinstance(column.dtype, pd.api.extensions.ExtensionDtype)
            else column.to_numpy()
        )
    if column.dtype.kind == "f":
        return column.to_numpy(getattr(column.dtype, "numpy_dtype", column.dtype), na_value=np.nan)
    text = column.astype(object).map(str, na_action="ignore").to_numpy(object)
    return text if column.nunique() == len(column) else pd.Categorical(text)


class _Writer:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def element(self, parent: Any, name: str, value: Any) -> None:
        if isinstance(value, Mapping):
            group = _group(parent, name, "dict")
            for key, entry in value.items():
                if entry is not None:
                    self.element(group, key, entry)
        elif isinstance(value, pd.DataFrame):
            self.frame(parent, name, value)
        elif isinstance(value, pd.Categorical):
            group = _group(parent, name, "categorical", "0.2.0")
            group.attrs["ordered"] = bool(value.ordered)
            self.element(group, "codes", value.codes)
            self.element(group, "categories", value.categories.to_numpy())
        elif isinstance(value, pd.arrays.IntegerArray | pd.arrays.BooleanArray):
            kind = "nullable-boolean" if value.dtype.kind == "b" else "nullable-integer"
            group = _group(parent, name, kind)
            self.element(group, "values", value.to_numpy(value.dtype.numpy_dtype, na_value=0))
            self.element(group, "mask", value.isna())
        else:
            self._array(parent, name, np.asarray(value))

    def frame(self, parent: Any, name: str, table: pd.DataFrame) -> None:
        index = table.index.name
        if not isinstance(index, str) or index != _key(index) or index in table:
            index = "_index"
        keys: list[str] = []
        for column in table:
            key = _key(str(column))
            while key == index or key in keys:
                key += "_"
            keys.append(key)
        group = _group(parent, name, "dataframe", "0.2.0")
        group.attrs.update({"_index": index, "column-order": keys})
        self._array(group, index, table.index.to_numpy(object))
        for key, column in zip(keys, table, strict=True):
            self.element(group, key, plain_column(table[column]))

    def dense(self, parent: Any, name: str, blocks: Iterable[np.ndarray]) -> None:
        stored = None
        for block in blocks:
            if stored is None:
                stored = self._backend.growing(parent, name, block.dtype, block.shape[1:])
                _stamp(stored, "array", "0.2.0")
            _append(stored, block)

    def _array(self, parent: Any, name: str, values: np.ndarray) -> None:
        if values.dtype.names:
            kind = "rec-array"
        elif values.dtype.kind in "biuf":
            kind = "array" if values.ndim else "numeric-scalar"
        else:
            kind = "string-array" if values.ndim else "string"
            if pd.api.types.infer_dtype(values.ravel()) != "string":
                values = values.astype(str)
            values = values.astype(object)
        _stamp(self._backend.array(parent, name, values), kind, "0.2.0")


class _SparseStream:
    def __init__(self, backend: Backend, parent: Any, name: str, shape: tuple[int, int]) -> None:
        self._backend = backend
        self._group = _group(parent, name, "csr_matrix")
        self._group.attrs["shape"] = [int(size) for size in shape]
        self._indices = backend.growing(self._group, "indices", np.dtype(np.int32), ())
        self._data = backend.growing(self._group, "data", np.dtype(np.float32), ())
        self._lengths = [np.zeros(1, np.int64)]

    def append(self, block: Csr) -> None:
        _append(self._indices, block.indices)
        _append(self._data, block.data)
        self._lengths.append(np.diff(block.indptr))

    def finish(self) -> None:
        indptr = np.cumsum(np.concatenate(self._lengths), dtype=np.int64)
        # SciPy widens the indices on reading if the offsets are wider than they are.
        narrow = indptr[-1] <= np.iinfo(np.int32).max
        self._backend.array(self._group, "indptr", indptr.astype(np.int32) if narrow else indptr)


def _append(stored: Any, rows: np.ndarray) -> None:
    if len(rows):
        start = stored.shape[0]
        stored.resize((start + len(rows), *rows.shape[1:]))
        stored[start:] = rows


def _key(name: str) -> str:
    """A name that neither HDF5 nor Zarr would take for a path."""
    name = name.replace("/", "_").replace("\\", "_")
    return name if name.strip(".") and name != "zarr.json" else name + "_"


def _group(parent: Any, name: str, kind: str, version: str = "0.1.0") -> Any:
    return _stamp(parent.create_group(name), kind, version)


def _stamp(node: Any, kind: str, version: str) -> Any:
    node.attrs.update({"encoding-type": kind, "encoding-version": version})
    return node
