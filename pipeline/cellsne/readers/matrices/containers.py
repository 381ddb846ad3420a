"""Matrices inside HDF5 files and Zarr stores, whose groups and arrays read alike."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np

from cellsne.core.sparse import Csr
from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.io.files import File
from cellsne.readers.io.hdf5 import DirectVector, filters_of, open_hdf5, require_filters
from cellsne.readers.matrices.sparse import check_offsets, from_dense

Container = Literal["hdf5", "zarr"]
Layout = Literal["csr", "csc", "dense", "transposed"]


@contextmanager
def open_container(file: File, container: Container) -> Iterator[Any]:
    if container == "hdf5":
        with open_hdf5(file) as root:
            yield root
    else:
        # Importing Zarr takes longer than reading a small .h5ad file.
        from cellsne.readers.io.zarr_store import open_zarr

        yield open_zarr(file)


def is_array(node: Any) -> bool:
    return hasattr(node, "dtype")


def members(group: Any) -> list[str]:
    """The names in a group, or in a record array, which is how old files store a mapping."""
    if group is None:
        return []
    if is_array(group):
        return list(group.dtype.names or ())
    with warnings.catch_warnings():
        # Zarr warns of every stray file, such as .DS_Store.
        warnings.simplefilter("ignore", UserWarning)
        return sorted(group.keys())


def require_written(name: str, array: Any) -> None:
    """Refuse a vector with chunks that were never written, since they would read as zeros."""
    if isinstance(array, h5py.Dataset):
        require_filters(name, array)
        if array.chunks:
            whole = array.id.get_num_chunks() >= math.ceil(array.shape[0] / array.chunks[0])
        else:
            whole = array.id.get_storage_size() > 0 or not array.size
    else:
        length, chunk, found = array.shape[0], max(1, array.chunks[0]), array.nchunks_initialized
        # Zarr leaves out a chunk of zeros, which a last chunk of a value or two can truly be.
        whole = found >= math.ceil((length - 2 * (chunk > 2)) / chunk)
        # Some releases count shards in place of chunks.
        whole |= bool(array.shards) and found == math.ceil(length / array.shards[0])
    if not whole:
        raise InputError(
            f"{name}: parts of {array.name.lstrip('/')} are missing.",
            "The copy is incomplete: download or copy it again.",
        )


def vector(file: File, array: Any) -> Any:
    """The fastest way to slice a long vector while its container is open."""
    return (isinstance(array, h5py.Dataset) and DirectVector.of(file, array)) or array


def check_sparse(name: str, group: Any, count: int) -> np.ndarray:
    """Check a sparse group's three vectors against each other, and give its offsets."""
    data, indices, indptr = group["data"], group["indices"], group["indptr"]
    if data.ndim != 1 or data.shape != indices.shape or indices.dtype.kind not in "iu":
        raise InputError(f"{name}: its values and indices do not pair up.", limits.DAMAGED)
    require_numbers(name, data)
    if indptr.shape != (count + 1,):
        raise InputError(f"{name}: indptr does not fit the matrix's shape.", limits.DAMAGED)
    if isinstance(indptr, h5py.Dataset):
        require_written(name, indptr)
    offsets = indptr[:]
    check_offsets(name, offsets, count, data.shape[0])
    require_written(name, data)
    require_written(name, indices)
    return offsets


def require_numbers(name: str, array: Any) -> None:
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"{name} holds values of type {array.dtype}, not real numbers.",
            "Save the matrix with a numeric type.",
        )
    if isinstance(array, h5py.Dataset):
        require_filters(name, array)


@dataclass(frozen=True)
class StoredMatrix:
    """A matrix that can be sliced by cell where it lies. It holds no handle, so it can be sent."""

    file: File
    container: Container
    key: str
    layout: Layout
    shape: tuple[int, int]

    def is_quick(self) -> bool:
        """Whether reading it again costs less than keeping a compact copy."""
        if not (self.file.is_local and self.container == "hdf5" and self.layout == "csr"):
            return False
        with open_hdf5(self.file) as root:
            return not any(filters_of(root[self.key][part]) for part in Csr._fields)

    def rows(self, start: int, stop: int) -> Csr:
        if self.container == "hdf5" and self.layout == "csr" and self.file.is_local:
            status = Path(self.file.location).stat()
            vectors = _direct_vectors(self, (status.st_size, status.st_ctime_ns))
            if all(vectors):
                return _slice_rows(vectors, start, stop)
        with open_container(self.file, self.container) as root:
            node = root[self.key]
            parts = [node[part] for part in Csr._fields] if self.layout == "csr" else [node]
            # A worker has not loaded the plug-ins that the driver did.
            require_numbers(self.file.name, parts[-1])
            if self.layout == "csr":
                return _slice_rows(parts, start, stop)
            return from_dense(node, start, stop, transposed=self.layout == "transposed")


@lru_cache(maxsize=8)
def _direct_vectors(matrix: StoredMatrix, stamp: tuple[int, int]) -> list[DirectVector | None]:
    """`stamp` changes with the file, and so keeps the cache true."""
    with open_hdf5(matrix.file) as root:
        return [DirectVector.of(matrix.file, root[matrix.key][part]) for part in Csr._fields]


def _slice_rows(vectors: list[Any], start: int, stop: int) -> Csr:
    indptr, indices, data = vectors
    offsets = indptr[start : stop + 1].astype(np.int64)
    window = slice(int(offsets[0]), int(offsets[-1]))
    return Csr(offsets - offsets[0], indices[window], data[window])
