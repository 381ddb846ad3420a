"""Sorts entries by cell on disk, for formats that give them in another order."""

import threading
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cellsne.core.sparse import Csr, narrow
from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.matrices.sparse import from_entries

_BUCKET_BITS = 11
_BUCKET_CELLS = 2**_BUCKET_BITS
_BATCH_ENTRIES = 2**22


class _Run(NamedTuple):
    """Some entries of one bucket of cells: three arrays end to end in the file."""

    offset: int
    length: int
    types: tuple[np.dtype, ...]


class Spill:
    """Takes entries in any order, then reads like any matrix. Only one batch is in memory."""

    def __init__(self, path: Path) -> None:
        self.shape = (0, 0)
        self._path = path
        self._runs: defaultdict[int, list[_Run]] = defaultdict(list)
        self._batch: list[tuple[np.ndarray, ...]] = []
        self._held = 0

    def add(self, cells: np.ndarray, genes: np.ndarray, values: np.ndarray) -> None:
        """Entries whose coordinates the caller has checked."""
        with np.errstate(over="ignore"):
            values = values.astype(np.float32, copy=False)
        self._batch.append((cells.astype("i4", copy=False), genes.astype("i4", copy=False), values))
        self._held += len(values)
        if self._held >= _BATCH_ENTRIES:
            self._write()

    def finish(self, cells: int, genes: int) -> "Spill":
        self._write()
        self.shape = (cells, genes)
        return self

    def _write(self) -> None:
        batch, held, self._batch, self._held = self._batch, self._held, [], 0
        if not held:
            return
        cells, genes, values = map(np.concatenate, zip(*batch, strict=True))
        buckets = narrow(cells >> _BUCKET_BITS)
        arrays = [(cells & (_BUCKET_CELLS - 1)).astype(np.uint16), narrow(genes), narrow(values)]
        if (buckets[1:] < buckets[:-1]).any():
            order = np.argsort(buckets, kind="stable")
            buckets, arrays = buckets[order], [array[order] for array in arrays]
        starts = [0, *(np.flatnonzero(buckets[1:] != buckets[:-1]) + 1)]
        types = tuple(array.dtype for array in arrays)
        with self._path.open("ab") as file:
            for start, stop in zip(starts, [*starts[1:], held], strict=True):
                self._runs[int(buckets[start])].append(_Run(file.tell(), stop - start, types))
                file.writelines(array[start:stop].data for array in arrays)

    def rows(self, start: int, stop: int) -> Csr:
        first, last = start >> _BUCKET_BITS, (stop - 1) >> _BUCKET_BITS
        runs = [(b, run) for b in range(first, last + 1) for run in self._runs.get(b, ())]
        total = sum(run.length for _, run in runs)
        cells, genes, values = arrays = [np.empty(total, kind) for kind in ("i4", "i4", "f4")]
        filled = 0
        with self._path.open("rb") as file:
            for bucket, run in runs:
                file.seek(run.offset)
                window = slice(filled, filled + run.length)
                for array, kind in zip(arrays, run.types, strict=True):
                    array[window] = np.frombuffer(file.read(run.length * kind.itemsize), kind)
                cells[window] += bucket * _BUCKET_CELLS - start
                filled += run.length
        if total and (cells.min() < 0 or cells.max() >= stop - start):
            wanted = (cells >= 0) & (cells < stop - start)
            cells, genes, values = cells[wanted], genes[wanted], values[wanted]
        return from_entries(cells, genes, values, (stop - start, self.shape[1]))


class Deferred:
    """A matrix that is spilled when it is first read, so that opening an input stays quick."""

    def __init__(self, shape: tuple[int, int], entries: int, spill: Callable[[], Spill]) -> None:
        self.shape, self.entries = shape, entries
        self._spill = cache(spill)
        self._lock = threading.Lock()

    def rows(self, start: int, stop: int) -> Csr:
        with self._lock:
            spill = self._spill()
        return spill.rows(start, stop)


def spill_columns(
    name: str, spill: Spill, indptr: np.ndarray, indices: Any, data: Any, n_cells: int
) -> Spill:
    """Compressed sparse columns, whose `indices` and `data` need only be sliceable."""
    indptr = indptr.astype(np.int64)
    for start in range(0, int(indptr[-1]), _BATCH_ENTRIES):
        stop = min(start + _BATCH_ENTRIES, int(indptr[-1]))
        cells = indices[start:stop]
        lengths = np.diff(np.clip(indptr, start, stop))
        genes = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        if (outside := (cells < 0) | (cells >= n_cells)).any():
            entry = outside.argmax()
            raise InputError(
                f"{name}: feature {genes[entry] + 1:,} has a value for cell index "
                f"{cells[entry]}, which is out of range for {n_cells:,} cells.",
                limits.DAMAGED,
            )
        spill.add(cells, genes, data[start:stop])
    return spill.finish(n_cells, len(indptr) - 1)
