"""Results as .h5ad files."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cellsne.engine.stored import StoredRun
from cellsne.results.contents import Contents, result_of
from cellsne.results.encoding import write_anndata

CHUNK_VALUES = 1 << 16


def write_result(run: StoredRun, path: Path) -> None:
    """The run's result.h5ad."""
    write_h5ad(result_of(run), path)


def write_h5ad(contents: Contents, path: Path) -> None:
    # Nobody else knows of the file yet, and some cluster filesystems have no locks.
    with h5py.File(path, "w", locking=False) as file:
        write_anndata(file, contents, _Hdf5())


class _Hdf5:
    def array(self, group: Any, name: str, values: np.ndarray) -> Any:
        dtype = h5py.string_dtype() if values.dtype == object else values.dtype
        if values.dtype.names and values.dtype.hasobject:
            dtype = np.dtype([(field, h5py.string_dtype()) for field in values.dtype.names])
            values = values.astype(dtype)
        return group.create_dataset(name, data=values, dtype=dtype)

    def growing(self, group: Any, name: str, dtype: np.dtype, row: tuple[int, ...]) -> Any:
        chunks = (max(CHUNK_VALUES // math.prod(row), 1), *row)
        return group.create_dataset(name, (0, *row), dtype, maxshape=(None, *row), chunks=chunks)
