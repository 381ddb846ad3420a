"""An AnnData object: in memory, backed by a file, or lazily read."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.sparse import Csr
from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.dataset import Context, Dataset, named, no_such
from cellsne.readers.matrices.chunked import StoredChunks
from cellsne.readers.matrices.colors import stored_colors
from cellsne.readers.matrices.containers import require_numbers
from cellsne.readers.matrices.sparse import Matrix, check_offsets, from_dense
from cellsne.readers.matrices.spill import Deferred, Spill, spill_columns
from cellsne.readers.matrices.values import stated_log_base
from cellsne.settings.inputs import InputSettings

NAME = "The AnnData object"


@dataclass(frozen=True)
class HeldMatrix:
    """A dense array, compressed sparse rows, or a backed or Dask array that slices into either."""

    array: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    def rows(self, start: int, stop: int) -> Csr:
        array = self.array
        if hasattr(array, "indptr"):
            offsets = array.indptr[start : stop + 1].astype(np.int64)
            window = slice(offsets[0], offsets[-1])
            return Csr(offsets - offsets[0], array.indices[window], array.data[window])
        if isinstance(array, np.ndarray):
            return from_dense(array, start, stop)
        part = array[start:stop]
        part = part.compute() if hasattr(part, "compute") else part
        return Csr.of(part.tocsr()) if hasattr(part, "tocsr") else from_dense(part, 0, len(part))


@dataclass(frozen=True)
class Computed:
    """Stands for `adata`, once the Dask array at `path` in it has been computed to `matrix`."""

    adata: Any
    path: str
    matrix: StoredChunks

    def __getattr__(self, name: str) -> Any:
        return getattr(self.adata, name)


def is_anndata(inputs: object) -> bool:
    return hasattr(inputs, "obs_names") and hasattr(inputs, "layers")


def choose_element(name: str, settings: InputSettings, layers: list[str], obsm: list[str]) -> str:
    """The path within an AnnData of the matrix that the settings ask for."""
    if settings.use_rep not in (None, "X"):
        if settings.use_rep not in obsm:
            raise no_such(name, "obsm entry", str(settings.use_rep), "--use-rep", ["X", *obsm])
        return f"obsm/{settings.use_rep}"
    if settings.layer in (None, "X"):
        return "X"
    for path in (f"layers/{settings.layer}", f"{str(settings.layer).lstrip('.')}/X"):
        if path in layers:
            return path
    raise no_such(name, "layer", str(settings.layer), "--layer", map(layer_name, layers))


def layer_name(path: str) -> str:
    """What --layer calls the matrix at a path."""
    return ".raw" if path == "raw/X" else path.removeprefix("layers/")


def missing_x(name: str, layers: list[str], obsm: list[str]) -> InputError:
    ways = [f"--layer {layer_name(path)}" for path in layers] + [f"--use-rep {k}" for k in obsm]
    remedy = f"Add one of: {', '.join(ways)}." if ways else "Save it again with the counts in X."
    return InputError(f"{name} has no X, so there is no matrix to read.", remedy)


def _layers(adata: Any) -> dict[str, Any]:
    layers = {f"layers/{key}": adata.layers[key] for key in adata.layers if key is not None}
    return layers if adata.raw is None else {**layers, "raw/X": adata.raw.X}


def in_memory(frame: Any) -> pd.DataFrame:
    """`obs` or `var`, which `read_lazy` leaves on disk."""
    return frame if isinstance(frame, pd.DataFrame) else frame.to_memory()


def chosen_array(adata: Any, settings: InputSettings) -> tuple[str, Any]:
    """The path of the matrix that the settings ask for, and the matrix."""
    if isinstance(adata, Computed):
        return adata.path, adata.matrix
    layers, obsm = _layers(adata), list(adata.obsm)
    path = choose_element(NAME, settings, list(layers), obsm)
    if path.startswith("obsm/"):
        array = adata.obsm[settings.use_rep]
        array = in_memory(array).to_numpy() if hasattr(array, "columns") else array
        return path, array[:, None] if len(array.shape) == 1 else array
    array = adata.X if path == "X" else layers[path]
    if array is None:
        raise missing_x(NAME, list(layers), obsm)
    return path, array


def chosen_parts(adata: Any, settings: InputSettings) -> tuple[str, Any, pd.DataFrame]:
    """As `chosen_array`, and the matrix's features."""
    path, array = chosen_array(adata, settings)
    if path.startswith("obsm/"):
        return path, array, named(range(array.shape[1]))
    return path, array, in_memory(adata.raw.var if path == "raw/X" else adata.var)


def check_array(array: Any) -> None:
    require_numbers(NAME, array)
    if len(array.shape) != 2:
        raise InputError(f"{NAME}: the matrix has the shape {array.shape}.", "Give a 2-D one.")
    limits.check_shape(NAME, *array.shape)


def _matrix(array: Any, context: Context) -> Matrix:
    if isinstance(array, StoredChunks):
        return array
    check_array(array)
    if not hasattr(array, "tocsr"):
        return HeldMatrix(np.asarray(array) if isinstance(array, np.ndarray) else array)
    if array.format not in ("csr", "csc"):
        array = array.tocsr()
    count = array.shape[0 if array.format == "csr" else 1]
    check_offsets(NAME, array.indptr, count, len(array.data))
    if array.format == "csr":
        return HeldMatrix(array)
    parts = array.indptr, array.indices, array.data, array.shape[0]
    return Deferred(
        array.shape, len(array.data), lambda: spill_columns(NAME, Spill(context.new_file()), *parts)
    )


def read_held(adata: Any, context: Context) -> Dataset:
    path, array, var = chosen_parts(adata, context.settings)
    obs = in_memory(adata.obs)
    others = {"X": adata.X, **_layers(adata)}
    return Dataset(
        NAME,
        "AnnData",
        _matrix(array, context),
        obs.set_axis(named(obs.index).index.rename(obs.index.name)),
        var.set_axis(named(var.index).index.rename(var.index.name)),
        element=layer_name(path),
        layers={
            layer_name(key): partial(_matrix, other, context)
            for key, other in others.items()
            if key != path and other is not None
        },
        representations=list(adata.obsm),
        colors=stored_colors(obs, adata.uns.get),
        stated_log_base=stated_log_base(adata.uns),
    )
