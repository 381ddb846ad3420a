"""A matrix of an AnnData, read in the pipeline's blocks of cells, wherever it lies."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from cellsne.core.sparse import Csr, stack
from cellsne.errors import InputError
from cellsne.preprocess.expression import select
from cellsne.readers.matrices.containers import require_numbers
from cellsne.readers.matrices.held import HeldMatrix
from cellsne.readers.matrices.sparse import clean
from cellsne.readers.source import spans
from cellsne.scverse.arguments import entry

T = TypeVar("T")


def uses_raw(adata: AnnData, use_raw: bool | None, layer: str | None) -> bool:
    """By default `.raw` is used if there is one, unless a layer is named."""
    if use_raw and layer is not None:
        raise InputError("layer cannot go with use_raw=True.", "Leave out one of the two.")
    if use_raw and adata.raw is None:
        raise InputError("use_raw is True, but there is no .raw.", "Leave it out.")
    return adata.raw is not None and layer is None if use_raw is None else bool(use_raw)


class Matrix:
    """X, a layer or `.raw`, as clean sparse blocks of float32. The original is never changed."""

    def __init__(
        self,
        adata: AnnData,
        threads: int,
        layer: str | None = None,
        use_raw: bool = False,
        *,
        signed: bool = True,
    ) -> None:
        holder = adata.raw if use_raw else adata
        self.name = "raw.X" if use_raw else "X" if layer is None else f'layers["{layer}"]'
        array = holder.X if layer is None else entry(adata.layers, layer, "layer", "layers")
        if array is None or not array.shape[1]:
            raise InputError(
                f"The object has no {self.name}.", "Name a layer, or an entry of obsm with use_rep."
            )
        require_numbers(self.name, array)
        self.var: pd.DataFrame = holder.var
        self.cells, self.genes = array.shape
        self.spans = spans(self.cells)
        self._cell_names, self._signed = adata.obs_names, signed
        self._rows: Callable[[int, int], Csr]
        if hasattr(array, "to_delayed"):
            # Dask brings its own threads, and its blocks must be asked for in order.
            self._rows, self.threads = _DaskRows(array, threads), 1
        else:
            self._rows, self.threads = _row_reader(array), threads

    def block(self, index: int, genes: np.ndarray | None = None) -> Csr:
        """`genes` is a mask."""
        start, stop = self.spans[index]

        def name(row: int) -> str:
            return f"{self.name}: the cell {self._cell_names[start + row]}"

        rows = clean(self._rows(start, stop), self.genes, name, signed=self._signed)
        if genes is None or genes.all():
            return rows
        return select(rows, np.ones(stop - start, bool), genes)

    def map(self, task: Callable[..., T], items: Sequence[Any] | None = None) -> list[T]:
        """One pass: `task` of each block's number, or of items that follow the blocks' order."""
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(task, range(len(self.spans)) if items is None else items))

    def of_block(self, values: np.ndarray, index: int) -> np.ndarray:
        """One block's part of an array that has a value for each cell."""
        return values[slice(*self.spans[index])]

    def to_scipy(self) -> sparse.csr_matrix:
        return stack(self.map(self.block)).to_scipy(self.genes)


def _row_reader(array: Any) -> Callable[[int, int], Csr]:
    # Each run of rows of a backed CSC matrix would take a read of all of it.
    if hasattr(array, "to_memory") and array.format == "csc":
        array = array.to_memory()
    if sparse.issparse(array):
        return HeldMatrix(array.tocsr()).rows
    if hasattr(array, "to_memory"):
        return lambda start, stop: Csr.of(array[start:stop])
    return lambda start, stop: _compressed(np.asarray(array[start:stop]))


def _compressed(dense: np.ndarray) -> Csr:
    stored = dense != 0
    columns = np.broadcast_to(np.arange(dense.shape[1], dtype=np.int32), dense.shape)
    return Csr(np.append(0, np.cumsum(stored.sum(axis=1))), columns[stored], dense[stored])


class _DaskRows:
    """Rows of a Dask array. A reader that goes in order has each chunk computed once."""

    def __init__(self, array: Any, chunks_at_once: int) -> None:
        self._chunks = array.to_delayed()
        self._starts = np.cumsum([0, *array.chunks[0]])
        self._chunks_at_once = chunks_at_once
        self._held: dict[int, Callable[[int, int], Csr]] = {}

    def __call__(self, start: int, stop: int) -> Csr:
        first, last = self._starts.searchsorted([start, stop - 1], "right") - 1
        if first not in self._held or last not in self._held:
            self._hold(range(first, min(last + self._chunks_at_once, len(self._chunks))))
        parts = []
        for number in range(first, last + 1):
            low, high = self._starts[number : number + 2]
            parts.append(self._held[number](max(start, low) - low, min(stop, high) - low))
        return stack(parts)

    def _hold(self, numbers: range) -> None:
        import dask

        self._held = {number: self._held[number] for number in numbers if number in self._held}
        missing = [number for number in numbers if number not in self._held]
        computed = dask.compute(*(list(self._chunks[number]) for number in missing))
        for number, parts in zip(missing, computed, strict=True):
            join = sparse.hstack if sparse.issparse(parts[0]) else np.hstack
            self._held[number] = _row_reader(join(parts) if len(parts) > 1 else parts[0])
