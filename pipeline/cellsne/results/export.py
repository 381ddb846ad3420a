"""A run's result in a file of the user's choice."""

import contextlib
import math
import os
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cellsne.core.locations import is_url, is_web, redact
from cellsne.core.tables import with_columns
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.readers.fingerprint import input_paths
from cellsne.results import tenx
from cellsne.results.contents import Contents, contents_of, result_of
from cellsne.results.encoding import write_anndata
from cellsne.results.h5ad import write_h5ad
from cellsne.results.text import write_csv
from cellsne.settings.inputs import as_tuple
from cellsne.store.storage import StorageError, is_disk_full

ZARR_CHUNK_VALUES = 1 << 19


def export(
    run: StoredRun,
    file: str | os.PathLike[str],
    *,
    format: str | None = None,
    all_genes: bool = False,
    neighbors: bool | int | None = None,
) -> Path:
    """Write the result as .h5ad, .zarr, .csv or a 10x folder, and return the path."""
    if is_url(os.fspath(file)):
        raise InputError(f"{redact(str(file))}: export writes local files only.", "Give a path.")
    path = Path(file).expanduser()
    if format is not None:
        return _export_folder(run, path, format, neighbors)
    if export_format(path) == ".csv":
        if all_genes or neighbors:
            raise InputError(
                f"{path}: a CSV file holds the map and the cells' columns, but no genes or graph.",
                "Export to .h5ad or .zarr.",
            )
        run.require("embed")
    refuse_inputs(run, path)
    if export_format(path) == ".csv":
        write(contents_of(run), path)
    else:
        write(result_of(run, all_genes=all_genes, neighbors=neighbors), path)
    return path


def _export_folder(run: StoredRun, path: Path, format: str, neighbors: object) -> Path:
    if format != "10x":
        raise InputError(
            f"There is no format {format!r}.", 'Give "10x", or let the end of the name say which.'
        )
    if neighbors:
        raise InputError(f"{path}: a 10x folder holds no graph.", "Export to .h5ad or .zarr.")
    run.require("embed")
    tenx.check_counts(run)
    refuse_inputs(run, path)
    if path.exists() and not (path.is_dir() and (_is_empty(path) or tenx.is_export(path))):
        raise InputError(f"{path} exists, and holds other things.", "Choose another name.")
    _publish(path.resolve(), partial(tenx.write_tenx, run))
    return path


def write(contents: Contents, path: Path) -> None:
    """Write in the format that the suffix names. An old file stays until the new is whole."""
    suffix = export_format(path)
    if path.is_dir() and not (suffix == ".zarr" and _replaceable(path)):
        raise InputError(f"{path} is a folder that holds other things.", "Choose another name.")
    writer = {".h5ad": write_h5ad, ".zarr": _write_zarr, ".csv": _write_csv}[suffix]
    _publish(path, partial(writer, contents))


def _publish(path: Path, write_to: Callable[[Path], object]) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        drafts = tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}.", "Choose another place."
        ) from error
    with drafts:
        draft = Path(drafts.name) / f"new{path.suffix.lower()}"
        try:
            write_to(draft)
        except (OSError, RuntimeError) as error:
            if is_disk_full(error):
                raise StorageError(f"The disk that is to hold {path} is full.") from error
            raise
        if draft.is_dir() and path.exists():
            path.replace(draft.with_name("old"))
        draft.replace(path)


def refuse_inputs(run: StoredRun, path: Path) -> None:
    """Raise if writing `path` would change anything that the run read."""
    inputs = [name for name in run.manifest["inputs"] if isinstance(name, str)]
    read = [*inputs, run.settings.obs, run.settings.gene_list]
    read += [*as_tuple(run.settings.subset), *as_tuple(run.settings.exclude_genes)]
    with contextlib.suppress(InputError):
        read += input_paths([name for name in inputs if not is_web(name)], run.settings)
    target = path.resolve()
    for name in read:
        if isinstance(name, str) and Path(name).exists():
            source = Path(name).resolve()
            inside_store = target.is_relative_to(source) and _is_zarr(source)
            if source.is_relative_to(target) or inside_store:
                raise InputError(
                    f"{path} would overwrite the run's input, {name}.", "Choose another name."
                )


def export_format(path: Path) -> str:
    if path.suffix.lower() not in (".h5ad", ".zarr", ".csv"):
        raise InputError(
            f"{path}: the name does not say which format to write.",
            "End it in .h5ad, .zarr or .csv. For a folder that R can load, add --format 10x.",
        )
    return path.suffix.lower()


def _is_zarr(folder: Path) -> bool:
    return (folder / "zarr.json").exists() or (folder / ".zgroup").exists()


def _replaceable(folder: Path) -> bool:
    return _is_zarr(folder) or _is_empty(folder)


def _is_empty(folder: Path) -> bool:
    return not any(folder.iterdir())


def _write_zarr(contents: Contents, path: Path) -> None:
    import zarr

    write_anndata(zarr.open_group(path, mode="w", zarr_format=3), contents, _Zarr())


class _Zarr:
    def array(self, group: Any, name: str, values: np.ndarray) -> Any:
        if (fields := values.dtype.names) and values.dtype.hasobject:
            longest = max(len(text) for field in fields for text in values[field])
            values = values.astype([(field, f"U{longest}") for field in fields])
        dtype = str if values.dtype == object else values.dtype
        with warnings.catch_warnings():
            # Scanpy's markers are record arrays, which anndata reads but Zarr has yet to specify.
            warnings.filterwarnings("ignore", ".*Zarr V3 specification")
            stored = group.create_array(name, shape=values.shape, dtype=dtype)
        if values.size:
            stored[...] = values
        return stored

    def growing(self, group: Any, name: str, dtype: np.dtype, row: tuple[int, ...]) -> Any:
        chunks = (max(ZARR_CHUNK_VALUES // math.prod(row), 1), *row)
        return group.create_array(name, shape=(0, *row), dtype=dtype, chunks=chunks)


def _write_csv(contents: Contents, path: Path) -> None:
    axes = {
        f"{key.removeprefix('X_')}_{axis}": values
        for key in contents.layouts
        for axis, values in enumerate(np.concatenate(list(contents.obsm[key])).T, 1)
    }
    table = with_columns(contents.obs, axes)
    table = table[[*axes, *table.columns.drop(list(axes))]]
    names = "_index" if "cell" in table else "cell"
    write_csv(table.rename_axis(names).reset_index(), path)
