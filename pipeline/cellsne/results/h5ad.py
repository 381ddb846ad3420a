"""Results as .h5ad files."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cellsne.results.contents import Contents
from cellsne.results.encoding import write_anndata
from cellsne.results.hdf5_file import GuardedFile

# Each chunk is a call from HDF5 into Python, so large results get larger ones. A chunk takes its
# room on disk even when it is mostly empty, and is read whole for a single row.
_CHUNK_VALUES, _LARGE_CHUNK_VALUES, _LARGE_CELLS = 1 << 16, 1 << 18, 20_000


def write_h5ad(contents: Contents, path: Path, threads: int = 1) -> None:
    chunk = _LARGE_CHUNK_VALUES if len(contents.obs) > _LARGE_CELLS else _CHUNK_VALUES
    # Without a cache of chunks, each block goes straight from its array to the file.
    with GuardedFile(path, threads) as guarded, h5py.File(guarded, "w", rdcc_nbytes=0) as file:
        write_anndata(file, contents, _Hdf5(guarded, chunk))
    guarded.check()


@dataclass(frozen=True)
class _Growing:
    """A dataset that stops the writer at the first block that fails."""

    dataset: Any
    file: GuardedFile

    def __getattr__(self, name: str) -> Any:
        return getattr(self.dataset, name)

    def __setitem__(self, rows: slice, values: np.ndarray) -> None:
        with self.file.storing(values):
            self.dataset[rows] = values
        self.file.check()


@dataclass(frozen=True)
class _Hdf5:
    file: GuardedFile
    chunk_values: int

    def array(self, group: Any, name: str, values: np.ndarray) -> Any:
        self.file.check()
        if _is_long_text(values):
            return group.create_dataset(name, data=values.astype(np.dtypes.StringDType()))
        dtype = h5py.string_dtype() if values.dtype == object else values.dtype
        if values.dtype.names and values.dtype.hasobject:
            fields = {field: _stored_text(values[field]) for field in values.dtype.names}
            dtype = np.dtype([(field, texts.dtype) for field, texts in fields.items()])
            values = np.empty(values.shape, dtype)
            for field, texts in fields.items():
                values[field] = texts
        return group.create_dataset(name, data=values, dtype=dtype)

    def growing(self, group: Any, name: str, dtype: np.dtype, row: tuple[int, ...]) -> Any:
        chunks = (max(self.chunk_values // math.prod(row), 1), *row)
        dataset = group.create_dataset(
            name, (0, *row), dtype, maxshape=(None, *row), chunks=chunks, fill_time="never"
        )
        return _Growing(dataset, self.file)


def _is_long_text(values: np.ndarray) -> bool:
    """Whether to hand it over as NumPy's strings, which are stored alike in half the time.

    They would be cut at a null character, where objects are refused.
    """
    return (
        values.dtype == object
        and values.size > _LARGE_CELLS
        and h5py.version.version_tuple >= (3, 14)
        and "\0" not in "".join(values.ravel().tolist())
    )


def _stored_text(texts: np.ndarray) -> np.ndarray:
    """A fixed width is ten times as quick to write, but anndata reads it only as ASCII."""
    try:
        return texts.astype("S")
    except UnicodeEncodeError:
        return texts.astype(h5py.string_dtype())
