"""AnnData and MuData on disk: .h5ad and .h5mu files, and Zarr stores."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.contract import Format, Found
from cellsne.readers.dataset import Context, Dataset, listed, named, no_such
from cellsne.readers.io.files import File
from cellsne.readers.matrices.colors import stored_colors
from cellsne.readers.matrices.containers import (
    Container,
    StoredMatrix,
    check_sparse,
    is_array,
    members,
    open_container,
    require_numbers,
    vector,
)
from cellsne.readers.matrices.elements import frame_length, read_frame, text
from cellsne.readers.matrices.held import HeldMatrix, choose_element, layer_name, missing_x
from cellsne.readers.matrices.sparse import Matrix
from cellsne.readers.matrices.spill import Deferred, Spill, spill_columns
from cellsne.readers.matrices.values import stated_log_base
from cellsne.readers.names.genes import simplified
from cellsne.readers.samples.combine import settle

_RNA = ("rna", "gex", "mrna", "scrna", "rnaseq", "geneexpression", "transcriptome")
_CONTAINERS = {"hdf5": "HDF5", "zarr": "Zarr"}


def _read(container: Container, found: Found, context: Context) -> Dataset:
    file = found.file
    with open_container(file, container) as top:
        if _is_mudata(top) and (joint := _joint_embedding(file, top, container, context)):
            return joint
        prefix = _modality(file, top, context) if _is_mudata(top) else ""
        root = top[prefix.rstrip("/")] if prefix else top
        if "obs" not in root or "var" not in root:
            raise InputError(
                f"{file.name} is not an AnnData store: it has no obs and var.",
                "Give the folder that anndata's write_zarr made.",
            )
        # Before 0.7, the parts of .raw lie at the top, as raw.X and raw.var.
        raw = "raw." if "raw.X" in root else "raw/"
        layers = [f"layers/{key}" for key in members(root.get("layers"))]
        layers += ["raw/X"] if "raw.X" in root or "X" in members(root.get("raw")) else []
        obsm = members(root.get("obsm"))
        obsm += [key for key in _joint_keys(top) if key not in obsm] if prefix else []
        path = choose_element(file.name, context.settings, layers, obsm)
        if path == "X" and "X" not in root:
            raise missing_x(file.name, layers, obsm)
        keys = {other: f"{raw}X" if other == "raw/X" else other for other in ["X", *layers]}
        open_matrix = partial(_open_matrix, file, container, context, prefix)
        uns = root.get("uns")
        if path.startswith("obsm/"):
            matrix = _table_in_obsm(file, root, path, context) or open_matrix(path)
            var = named(range(matrix.shape[1]))
        else:
            matrix = open_matrix(keys[path])
            features = root[f"{raw}var" if path == "raw/X" else "var"]
            _check_length(file, "var", features, matrix.shape[1])
            var = read_frame(file.name, features, uns, context)
        _check_length(file, "obs", root["obs"], matrix.shape[0])
        obs = read_frame(file.name, root["obs"], uns, context)
        return Dataset(
            file.name,
            f"{'MuData' if prefix else 'AnnData'} ({_CONTAINERS[container]})",
            matrix,
            _shared_obs(file, top, obs, context) if prefix else obs,
            var,
            element=layer_name(path),
            layers={
                layer_name(other): partial(open_matrix, key)
                for other, key in keys.items()
                if other != path and key in root
            },
            representations=obsm,
            colors={} if uns is None else stored_colors(obs, uns.get),
            stated_log_base=stated_log_base(uns),
        )


def _is_mudata(root: Any) -> bool:
    return "mod" in root and "X" not in root


def _likely_modalities(top: Any, context: Context) -> list[str]:
    names, wanted = members(top["mod"]), context.settings.modality
    if wanted is not None and wanted not in names:
        return []
    return [wanted] if wanted else [name for name in names if simplified(name) in _RNA] or names


def _joint_keys(top: Any) -> list[str]:
    """A MuData's own entries of obsm, without the masks that it keeps there for each modality."""
    return [key for key in members(top.get("obsm")) if key not in top["mod"]]


def _joint_embedding(
    file: File, top: Any, container: Container, context: Context
) -> Dataset | None:
    """The entry of a MuData's own obsm that --use-rep names, unless the modality has one too."""
    key, likely = context.settings.use_rep, _likely_modalities(top, context)
    if key not in _joint_keys(top) or not likely:
        return None
    modality = top["mod"][likely[0]] if len(likely) == 1 else None
    if modality is not None and key in members(modality.get("obsm")):
        context.note(f"{file.name}: read the {key} of {likely[0]}, and not the joint one.")
        return None
    path = f"obsm/{key}"
    matrix = _table_in_obsm(file, top, path, context) or _open_matrix(
        file, container, context, "", path
    )
    _check_length(file, "obs", top["obs"], matrix.shape[0])
    obs = read_frame(file.name, top["obs"], None, context)
    if modality is not None:
        own = read_frame(file.name, modality["obs"], None, context)
        if own.index.is_unique:
            columns = [name for name in own if name not in obs]
            obs = obs.assign(**{name: _column_for(own[name], obs.index) for name in columns})
    format, var = f"MuData ({_CONTAINERS[container]})", named(range(matrix.shape[1]))
    return Dataset(
        file.name, format, matrix, obs, var, layer_name(path), representations=_joint_keys(top)
    )


def _column_for(column: pd.Series, cells: pd.Index) -> object:
    """A modality's column for all the cells, some of which it may lack."""
    if cells.isin(column.index).all() or isinstance(column.dtype, pd.CategoricalDtype):
        return column.reindex(cells).array
    return settle(column.astype(object).reindex(cells).to_numpy())


def _modality(file: File, root: Any, context: Context) -> str:
    """The path of the AnnData to read within a MuData."""
    names, wanted = members(root["mod"]), context.settings.modality
    if wanted is not None and wanted not in names:
        raise no_such(file.name, "modality", wanted, "--modality", names)
    likely = _likely_modalities(root, context)
    if len(likely) != 1:
        raise InputError(
            f"{file.name} has the modalities {listed(names) or 'none'}, and none is plainly the "
            f"RNA.",
            "Choose one with --modality.",
        )
    if others := [name for name in names if name != likely[0]]:
        context.note(
            f"{file.name}: read the modality {likely[0]}, and not {listed(others)}. --modality "
            f"chooses."
        )
    return f"mod/{likely[0]}/"


def _shared_obs(file: File, top: Any, obs: pd.DataFrame, context: Context) -> pd.DataFrame:
    """`obs` with the columns that MuData keeps for all modalities, unlike rna:batch."""
    if "obs" not in top:
        return obs
    shared = read_frame(file.name, top["obs"], None, context)
    own = tuple(f"{name}:" for name in members(top["mod"]))
    columns = [name for name in shared if name not in obs and not name.startswith(own)]
    if not (shared.index.is_unique and obs.index.isin(shared.index).all()):
        return obs
    return obs.assign(**{name: shared[name].reindex(obs.index).array for name in columns})


def _check_length(file: File, key: str, frame: Any, expected: int) -> None:
    if (length := frame_length(frame)) != expected:
        raise InputError(
            f"{file.name}: {key} has {length:,} rows, but the matrix declares {expected:,}.",
            limits.DAMAGED,
        )


def _table_in_obsm(file: File, root: Any, path: str, context: Context) -> Matrix | None:
    """An entry of obsm that is a data frame or, in old files, a field of one record array."""
    if is_array(root["obsm"]):
        array = root["obsm"][:][path.removeprefix("obsm/")]
    elif "_index" in root[path].attrs:
        array = read_frame(file.name, root[path], None, context).to_numpy()
    elif is_array(root[path]) and root[path].ndim == 1:
        array = root[path][:]
    else:
        return None
    require_numbers(f"{file.name}: {path}", array)
    return HeldMatrix(np.reshape(array, (len(array), -1)))


def _open_matrix(
    file: File, container: Container, context: Context, prefix: str, key: str
) -> Matrix:
    key = prefix + key
    name = f"{file.name}: {key}"
    with open_container(file, container) as root:
        node = root[key]
        attrs = node.attrs
        if is_array(node):
            layout, shape = "dense", node.shape
        else:
            layout = text(attrs.get("encoding-type", attrs.get("h5sparse_format")))[:3]
            shape = attrs.get("shape", attrs.get("h5sparse_shape", ()))
        if layout not in ("dense", "csr", "csc") or len(shape) != 2:
            raise InputError(f"{name} is not a matrix.", "Choose a dense, CSR or CSC matrix.")
        cells, features = map(int, shape)
        limits.check_shape(name, cells, features, dense=layout == "dense")
        if layout == "dense":
            require_numbers(name, node)
            return StoredMatrix(file, container, key, "dense", (cells, features))
        indptr = check_sparse(name, node, cells if layout == "csr" else features)
        if layout == "csr":
            return StoredMatrix(file, container, key, "csr", (cells, features))

    def spill() -> Spill:
        with open_container(file, container) as root:
            indices, data = (vector(file, root[key][part]) for part in ("indices", "data"))
            return spill_columns(name, Spill(context.new_file()), indptr, indices, data, cells)

    return Deferred((cells, features), int(indptr[-1]), spill)


def is_zarr(files: list[File]) -> bool:
    """Whether a folder with these files is a Zarr group."""
    return any(file.basename in (".zgroup", "zarr.json") for file in files)


H5AD = Format(
    ".h5ad",
    lambda probe: "obs" in probe.root and "var" in probe.root and not _is_mudata(probe.root),
    partial(_read, "hdf5"),
    suffixes=("h5ad",),
    opens_quickly=True,
    has_layers=True,
)
H5MU = replace(
    H5AD,
    name=".h5mu",
    recognizes=lambda probe: _is_mudata(probe.root),
    suffixes=("h5mu",),
    cost=1,
)
# A store is a folder, so no file is one.
ZARR = Format(
    "AnnData Zarr",
    lambda _: False,
    partial(_read, "zarr"),
    cost=1,
    opens_quickly=True,
    has_layers=True,
)
