"""Cell Ranger's HDF5 matrices: a group for each genome (version 2), or one for all (version 3)."""

from typing import Any

import pandas as pd

from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.contract import Format, Found
from cellsne.readers.dataset import Context, Dataset, listed, named, no_such
from cellsne.readers.io.files import File
from cellsne.readers.io.hdf5 import open_hdf5
from cellsne.readers.matrices.containers import (
    StoredMatrix,
    check_sparse,
    is_array,
    require_written,
)
from cellsne.readers.matrices.elements import plain


def _read(found: Found, context: Context) -> Dataset:
    file = found.file
    with open_hdf5(file) as root:
        key = _choose_group(file, root, context.settings.genome)
        group = root[key]
        # Stored as columns of features by cells, which are the rows of cells by features.
        features, cells = map(int, group["shape"][:2])
        limits.check_shape(file.name, cells, features)
        check_sparse(file.name, group, cells)
        matrix = StoredMatrix(file, "hdf5", key, "csr", (cells, features))
        obs = named(_names(file, group["barcodes"]))
        if "features" in group:
            format = "CellBender HDF5" if "droplet_latents" in root else "10x HDF5 v3"
            return Dataset(file.name, format, matrix, obs, _features(file, group["features"]))
        var = named(_names(file, group["gene_names"]), gene_ids=_names(file, group["genes"]))
        if context.settings.genome is not None:
            var["genome"] = context.settings.genome if key == "matrix" else key
        return Dataset(file.name, "10x HDF5 v2", matrix, obs, var)


def _names(file: File, array: Any) -> Any:
    require_written(file.name, array)
    return plain(array[:])


def _matrices(root: Any) -> list[str]:
    return [key for key, group in root.items() if not is_array(group) and "barcodes" in group]


def _choose_group(file: File, root: Any, genome: str | None) -> str:
    groups = _matrices(root)
    if "matrix" in groups:
        return "matrix"
    if genome is None and len(groups) > 1:
        raise InputError(
            f"{file.name} holds a matrix for each of several genomes: {listed(groups)}.",
            f"Choose one, as in --genome {groups[0]}.",
        )
    if genome is not None and genome not in groups:
        raise no_such(file.name, "genome", genome, "--genome", groups)
    return genome or groups[0]


def _features(file: File, group: Any) -> pd.DataFrame:
    """The columns have Scanpy's names."""
    var = named(_names(file, group["name"]))
    renamed = {"id": "gene_ids", "feature_type": "feature_types"}
    for key in dict.fromkeys([*renamed, *group]):
        array = group.get(key)
        is_column = is_array(array) and array.shape == (len(var),)
        if is_column and key not in ("name", "_all_tag_keys"):
            var[renamed.get(key, key)] = _names(file, array)
    return var


TENX = Format(
    "10x HDF5",
    lambda probe: bool(_matrices(probe.root)),
    _read,
    suffixes=("h5",),
    opens_quickly=True,
)
