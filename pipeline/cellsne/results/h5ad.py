"""Results as .h5ad files."""

import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cellsne.results.contents import Contents
from cellsne.results.encoding import write_anndata

# Each chunk is a call from HDF5 into Python, so large results get larger ones. A chunk takes its
# room on disk even when it is mostly empty, and is read whole for a single row.
_CHUNK_VALUES, _LARGE_CHUNK_VALUES, _LARGE_CELLS = 1 << 16, 1 << 18, 20_000


def write_h5ad(contents: Contents, path: Path) -> None:
    chunk = _LARGE_CHUNK_VALUES if len(contents.obs) > _LARGE_CELLS else _CHUNK_VALUES
    # Without a cache of chunks, each block goes straight from its array to the file.
    with _GuardedFile(path) as guarded, h5py.File(guarded, "w", rdcc_nbytes=0) as file:
        write_anndata(file, contents, _Hdf5(guarded, chunk))
    guarded.check()


class _GuardedFile(io.FileIO):
    """Hides a failed write from HDF5, which would crash as it closes the file.

    What could not be written is kept in memory, in case HDF5 reads it back, until `check` raises.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []
        # Where HDF5 takes the file to be, and where it is, if that is known.
        self._position, self._actual = 0, -1

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Only noted. After each system call this thread may have to wait for the GIL."""
        if whence == io.SEEK_END:
            offset = self._actual = super().seek(offset, whence)
        self._position = offset + self._position * (whence == io.SEEK_CUR)
        return self._position

    def tell(self) -> int:
        return self._position

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def write(self, buffer: Any) -> int:
        data, start, done = memoryview(buffer).cast("B"), self.tell(), 0
        try:
            while done < len(data) and not self._failure:
                if self._actual != start + done:
                    super().seek(start + done)
                done += super().write(data[done:])
                self._actual = start + done
        except OSError as error:
            self._failure = error.with_traceback(None)
        if self._failure:
            self._unwritten.append((start, bytes(data)))
        self.seek(start + len(data))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        target, start = memoryview(buffer).cast("B"), self.tell()
        super().seek(start)
        count = super().readinto(target) or 0
        self._position, self._actual = start + len(target), start + count
        target[count:] = bytes(len(target) - count)
        for offset, data in self._unwritten:
            low, high = max(start, offset), min(start + len(target), offset + len(data))
            if low < high:
                target[low - start : high - start] = data[low - offset : high - offset]
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        self._actual = -1
        try:
            return super().truncate(self._position if size is None else size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0


@dataclass(frozen=True)
class _Growing:
    """A dataset that stops the writer at the first block that fails."""

    dataset: Any
    file: _GuardedFile

    def __getattr__(self, name: str) -> Any:
        return getattr(self.dataset, name)

    def __setitem__(self, rows: slice, values: np.ndarray) -> None:
        self.dataset[rows] = values
        self.file.check()


@dataclass(frozen=True)
class _Hdf5:
    file: _GuardedFile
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
