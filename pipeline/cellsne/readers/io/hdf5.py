"""HDF5 files, and slices of their long vectors read without the library's global lock."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np
from isal import isal_zlib

from cellsne.errors import InputError
from cellsne.readers.io.files import File

_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE


@contextmanager
def open_hdf5(file: File) -> Iterator[h5py.File]:
    with ExitStack() as stack:
        # A file object needs no lock, which many cluster file systems lack, and does not clash
        # with a handle that the user's session holds on the same file.
        stored = stack.enter_context(file.open())
        yield stack.enter_context(h5py.File(stored, "r"))


def filters_of(dataset: h5py.Dataset) -> tuple[int, ...]:
    properties = dataset.id.get_create_plist()
    return tuple(properties.get_filter(i)[0] for i in range(properties.get_nfilters()))


def require_filters(name: str, dataset: h5py.Dataset) -> None:
    """Load the plug-ins for Zstandard, Blosc and the like, if the dataset needs one."""
    if all(map(h5py.h5z.filter_avail, filters_of(dataset))):
        return
    try:
        import hdf5plugin  # noqa: F401
    except ImportError:
        raise InputError(
            f"{name} is compressed with a filter that HDF5 does not include.",
            "Install the package hdf5plugin, or save the file with gzip or no compression.",
        ) from None


@dataclass(frozen=True)
class DirectVector:
    """Where a vector's chunks lie in a local file, so that threads can read them side by side."""

    path: str
    dtype: np.dtype
    chunk_length: int
    offsets: np.ndarray
    sizes: np.ndarray
    filters: tuple[int, ...]

    @classmethod
    def of(cls, file: File, dataset: h5py.Dataset) -> "DirectVector | None":
        """A direct reader of the dataset, or None where only the library can read it."""
        filters = filters_of(dataset)
        known = filters in ((), (_DEFLATE,), (_SHUFFLE, _DEFLATE))
        if not (file.is_local and known) or dataset.file.userblock_size:
            return None
        if dataset.chunks is None:
            length, places = len(dataset), [(dataset.id.get_offset(), dataset.nbytes)]
            if places[0][0] is None:
                return None
        else:
            chunks: list = []
            length = dataset.chunks[0]
            dataset.id.chunk_iter(chunks.append)
            chunks.sort(key=lambda chunk: chunk.chunk_offset)
            starts = [chunk.chunk_offset[0] for chunk in chunks if not chunk.filter_mask]
            if not starts or starts != list(range(0, len(dataset), length)):
                return None
            places = [(chunk.byte_offset, chunk.size) for chunk in chunks]
        offsets, sizes = np.array(places, dtype=np.int64).T
        return cls(file.location, dataset.dtype, length, offsets, sizes, filters)

    def __getitem__(self, window: slice) -> np.ndarray:
        width, length = self.dtype.itemsize, self.chunk_length
        values = np.empty(window.stop - window.start, self.dtype)
        raw = values.view(np.uint8).reshape(-1, width)
        position = window.start
        with Path(self.path).open("rb") as file:
            while position < window.stop:
                chunk, skip = divmod(position, length)
                count = min(self._run_ends[chunk] - position, window.stop - position)
                target = raw[position - window.start :][:count]
                if self.filters:
                    file.seek(self.offsets[chunk])
                    self._inflate(file.read(self.sizes[chunk]), skip, target)
                else:
                    file.seek(self.offsets[chunk] + skip * width)
                    if file.readinto(target.data) != target.size:
                        raise EOFError
                position += count
        return values

    @cached_property
    def _run_ends(self) -> list[int]:
        """For each chunk, the value at which its read ends. Plain chunks that adjoin take one."""
        is_last = (np.diff(self.offsets) != self.sizes[:-1]) | bool(self.filters)
        lasts = np.flatnonzero(np.append(is_last, True))
        return np.repeat((lasts + 1) * self.chunk_length, np.diff(lasts, prepend=-1)).tolist()

    def _inflate(self, packed: bytes, skip: int, target: np.ndarray) -> None:
        count, width = target.shape
        inflated = isal_zlib.decompress(packed, bufsize=self.chunk_length * width)
        chunk = np.frombuffer(inflated, np.uint8)
        if _SHUFFLE not in self.filters:
            target[:] = chunk.reshape(self.chunk_length, width)[skip : skip + count]
            return
        target[:] = 0
        for byte, plane in enumerate(chunk.reshape(width, -1)[:, skip : skip + count]):
            # The high bytes of counts and of gene numbers are nearly always zero.
            if plane.any():
                target[:, byte] = plane
