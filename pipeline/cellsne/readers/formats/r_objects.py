"""Seurat and SingleCellExperiment objects and plain matrices, in .rds and .RData files.

Objects are known by their slots, so that classes that extend these are read too.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellsne.core.sparse import Csr
from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.contract import Format, Found
from cellsne.readers.dataset import Context, Dataset, listed, named, no_such
from cellsne.readers.matrices.held import HeldMatrix
from cellsne.readers.matrices.sparse import Matrix, check_offsets, from_entries

if TYPE_CHECKING:
    from cellsne.readers.io.r_values import RValue

_SIGNATURE = (
    rb"(RD[XAB][23]\n)?([XB]\n\x00\x00\x00[\x02\x03]|B\n[\x02\x03]\x00|A\r?\n[23]\r?\n\d+\r?\n)"
)
# The layers that are read unless --layer names one, the best first.
_COUNTS = ("counts", "data", "logcounts")


@dataclass
class _Object:
    format: str
    obs: pd.DataFrame
    var: pd.DataFrame
    layers: Mapping[str, Callable[[], Matrix]]
    # Each has a row for each cell.
    reductions: Mapping[str, "RValue"] = field(default_factory=dict)


def _read(found: Found, context: Context) -> Dataset:
    name, settings = found.file.name, context.settings
    if not find_spec("rdata"):
        raise InputError(
            f"{name} is an R object, and reading it needs the package rdata.",
            "Install the extra cellsne[r].",
        )
    from cellsne.readers.io.r_values import read_values

    value = _only_object(name, read_values(found.file), context)
    read = _seurat if _is_seurat(value) else _experiment if value["colData"] else _plain
    held = read(name, value, context)
    if settings.use_rep not in (None, "X"):
        key = str(settings.use_rep)
        if key not in held.reductions:
            raise no_such(name, "reduction", key, "--use-rep", ["X", *held.reductions])
        matrix: Matrix = HeldMatrix(_dense(f"{name}: {key}", held.reductions[key]).T)
        layer, var = key, named(range(matrix.shape[1]))
    else:
        layer, var = _choose_layer(name, list(held.layers), context), held.var
        matrix = held.layers[layer]()
    others = {key: open_layer for key, open_layer in held.layers.items() if key != layer}
    return Dataset(name, held.format, matrix, held.obs, var, layer, others, list(held.reductions))


def _is_seurat(value: "RValue") -> bool:
    return bool(value["assays"] and value["meta.data"])


def _holds_counts(value: "RValue") -> bool:
    is_matrix = value["Dim"] or (len(value["dim"].dims()) == 2 and value.numbers() is not None)
    return bool(_is_seurat(value) or value["colData"] or is_matrix)


def _only_object(name: str, values: dict[str, "RValue"], context: Context) -> "RValue":
    usable = {key: value for key, value in values.items() if _holds_counts(value)}
    # A workspace often holds the matrix that its object was made from.
    usable = {k: v for k, v in usable.items() if v["assays"]} or usable
    if len(usable) > 1:
        raise InputError(
            f"{name} holds several objects with counts: {listed(usable)}.",
            "In R, save each with saveRDS, and give those files.",
        )
    if not usable:
        kinds = listed(dict.fromkeys(value.kind for value in values.values())) or "none"
        raise InputError(
            f"{name} is an R object of the class {kinds}, and not a Seurat object of version 3 "
            "or later, a SingleCellExperiment or a matrix.",
            "In R, save one of those with saveRDS. Of a list of them, save each element.",
        )
    [(key, value)] = usable.items()
    if len(values) > 1:
        context.note(f"{name}: read the object {key}.")
    return value


def _choose_layer(name: str, layers: list[str], context: Context) -> str:
    wanted = context.settings.layer
    if wanted not in (None, "X"):
        if wanted not in layers:
            raise no_such(name, "layer", str(wanted), "--layer", layers)
        return str(wanted)
    if not layers:
        raise InputError(f"{name} holds no matrix.", "Save it again with its counts.")
    layer = next((each for each in _COUNTS if each in layers), layers[0])
    if layer != "counts":
        context.note(f"{name} has no layer called counts, so {layer} was read. --layer chooses.")
    return layer


def _choose_assay(name: str, assays: list[str], default: str, context: Context) -> str:
    assay = context.settings.modality or default
    if assay not in assays:
        raise no_such(name, "assay", assay, "--modality", assays)
    if others := [each for each in assays if each != assay]:
        context.note(f"{name}: read {assay}, and not {listed(others)}. --modality chooses.")
    return assay


def _seurat(name: str, value: "RValue", context: Context) -> _Object:
    assays = value["assays"].items()
    # The active assay is often SCT or integrated, whose values are corrected.
    raw = [key for key in assays if key.lower() in ("rna", "originalexp", "spatial")]
    default = [*raw, *value["active.assay"].texts(), *assays][0]
    assay = assays[_choose_assay(name, list(assays), str(default), context)]
    cells, var, layers = (_assay_5 if assay["layers"] else _assay_3)(name, assay)
    table = value["meta.data"]
    obs = _frame(name, table.items(), _names(table["row.names"]), context)
    identities = value["active.ident"].column()
    if identities is not None and len(identities) == len(obs) and len(set(identities)) > 1:
        obs = obs.assign(**{"active.ident": identities})
    # Since version 5 an assay or a reduction may have only some of the object's cells.
    reductions = {key: each["cell.embeddings"] for key, each in value["reductions"].items().items()}
    if context.settings.use_rep in reductions:
        cells = _dimnames(reductions[str(context.settings.use_rep)])[0]
    if not obs.index.equals(cells):
        obs = obs.reindex(cells)
    return _Object("Seurat", obs, var, layers, reductions)


_Assay = tuple[pd.Index, pd.DataFrame, dict[str, Callable[[], Matrix]]]


def _assay_3(name: str, assay: "RValue") -> _Assay:
    """Of versions 3 and 4. Its scale.data is left out, since it has other features."""
    filled = {key: assay[key] for key in ("counts", "data") if 0 not in _shape(assay[key])}
    features, cells = _dimnames(next(iter(filled.values()), assay["data"]))
    layers = {key: partial(_cells_of, f"{name}: {key}", each) for key, each in filled.items()}
    return cells, _frame(name, assay["meta.features"].items(), features), {**layers}


def _assay_5(name: str, assay: "RValue") -> _Assay:
    """Layers have no names of their own, and may be split by sample, as counts.1 and counts.2."""
    cells, features = (_dimnames(assay[key])[0] for key in ("cells", "features"))
    groups: dict[str, dict[str, RValue]] = {}
    stored = assay["layers"].items()
    for key, layer in stored.items():
        whole = next((w for w in ("scale.data", *_COUNTS) if key.startswith(f"{w}.")), key)
        groups.setdefault(key if whole in stored else whole, {})[key] = layer
    layers = {key: partial(_joined, name, assay, group) for key, group in groups.items()}
    return cells, _frame(name, assay["meta.data"].items(), features), {**layers}


def _joined(name: str, assay: "RValue", layers: dict[str, "RValue"]) -> Matrix:
    def members(of: str, layer: str) -> np.ndarray:
        column = _dimnames(assay[of])[1].get_loc(layer)
        return np.flatnonzero(_dense(name, assay[of])[column])

    shape = _shape(assay["cells"])[0], _shape(assay["features"])[0]
    parts = []
    for key, layer in layers.items():
        matrix = _cells_of(f"{name}: {key}", layer)
        cells, features = members("cells", key), members("features", key)
        if matrix.shape != (len(cells), len(features)):
            raise InputError(f"{name}: the layer {key} does not fit its names.", limits.DAMAGED)
        parts.append((matrix, cells, features))
    if len(parts) == 1 and parts[0][0].shape == shape:
        return parts[0][0]
    if np.bincount(np.concatenate([cells for _, cells, _ in parts])).max() > 1:
        raise InputError(
            f"{name}: the layers {listed(layers)} share cells, so they cannot be joined.",
            "In R, keep one layer of counts for each cell, and save the object again.",
        )
    return _Layers(shape, parts)


@dataclass(frozen=True)
class _Layers:
    """Matrices as one, each with the rising places of its cells and of its features."""

    shape: tuple[int, int]
    parts: list[tuple[Matrix, np.ndarray, np.ndarray]]

    def rows(self, start: int, stop: int) -> Csr:
        entries = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for matrix, cells, features in self.parts:
            low, high = map(int, np.searchsorted(cells, [start, stop]))
            if low < high:
                rows = matrix.rows(low, high)
                places = np.repeat(cells[low:high] - start, np.diff(rows.indptr))
                entries.append(
                    (places, features[rows.indices.view(f"u{rows.indices.itemsize}")], rows.data)
                )
        places, genes, values = map(np.concatenate, zip(*entries, strict=True))
        return from_entries(places, genes, values, (stop - start, self.shape[1]))


def _experiment(name: str, value: "RValue", context: Context) -> _Object:
    internal = value["int_colData"]["listData"].items()
    reductions, others = (
        internal[key]["listData"].items() if key in internal else {}
        for key in ("reducedDims", "altExps")
    )
    main = value["int_metadata"].items().get("mainExpName")
    default = str([*(main.texts() if main else []), "main"][0])
    assays = {default: value} | {key: each["se"] for key, each in others.items()}
    chosen = assays[_choose_assay(name, list(assays), default, context)]
    table, ranges = value["colData"], chosen["rowRanges"]
    cells = _names(table["rownames"], table["nrows"].dims()[0])
    about = (ranges or chosen)["elementMetadata"]
    names = ranges["partitioning"]["NAMES"] or ranges["ranges"]["NAMES"] or chosen["NAMES"]
    var = _frame(name, about["listData"].items(), _names(names, about["nrows"].dims()[0]))
    stored = chosen["assays"]["data"]["listData"]
    if not chosen["assays"]["data"] and chosen["assays"]:
        raise InputError(
            f"{name} keeps its assays as Bioconductor did before 2019.",
            "In R, call updateObject on it, and save it again.",
        )
    matrices = stored.items() or dict(zip(["counts"], stored.parts(), strict=False))
    layers = {key: partial(_cells_of, f"{name}: {key}", each) for key, each in matrices.items()}
    obs = _frame(name, table["listData"].items(), cells, context)
    return _Object(value.kind, obs, var, layers, reductions)


def _plain(name: str, value: "RValue", context: Context) -> _Object:
    """R has cells in columns, unless the user says otherwise."""
    features, cells = _dimnames(value)
    matrix = _cells_of(name, value)
    if context.settings.cells_in == "rows":
        assert isinstance(matrix, HeldMatrix)
        array, cells, features = matrix.array.T, features, cells
        matrix = HeldMatrix(array if isinstance(array, np.ndarray) else array.tocsr())
    return _Object("R matrix", named(cells), named(features), {"counts": lambda: matrix})


def _shape(matrix: "RValue") -> list[int]:
    return (matrix["Dim"] or matrix["dim"]).dims()


def _names(names: "RValue", count: int = 0) -> pd.Index:
    """Without names, R counts from 1."""
    numbers = (
        names.dims()
        if names.kind == "integer" and names.node and not np.ma.isMaskedArray(names.node.value)
        else []
    )
    return named(names.texts() or numbers or range(1, count + 1)).index


def _dimnames(matrix: "RValue") -> tuple[pd.Index, pd.Index]:
    names = (matrix["Dimnames"] or matrix["dimnames"]).parts() or [matrix["dimnames"]] * 2
    rows, columns = map(_names, names, _shape(matrix) or [0, 0])
    return rows, columns


def _frame(
    name: str, stored: dict[str, "RValue"], index: pd.Index, context: Context | None = None
) -> pd.DataFrame:
    """With a `context`, the user is told of the columns that are left out."""
    columns = {key: each.column() for key, each in stored.items()}
    kept = {k: c for k, c in columns.items() if c is not None and len(c) == len(index)}
    if context and (others := [key for key in columns if key not in kept]):
        context.note(f"{name}: left out the columns {listed(others)}, which are lists or tables.")
    return pd.DataFrame(kept, index=index)


def _dense(name: str, matrix: "RValue") -> np.ndarray:
    """Transposed, since R stores one column after another."""
    values, shape = matrix.numbers(), _shape(matrix)
    if matrix.kind == "dgeMatrix":
        values = matrix["x"].numbers()
    if values is None or len(shape) != 2:
        raise InputError(f"{name} is of the class {matrix.kind}, which cannot be read.", _IN_MEMORY)
    return values.reshape(shape[::-1])


def _cells_of(name: str, matrix: "RValue") -> Matrix:
    """The columns of one of R's matrices."""
    from scipy import sparse

    if matrix.kind == "DelayedMatrix" and _shape(matrix["seed"]):
        matrix = matrix["seed"]
    if matrix.kind not in ("dgCMatrix", "dgRMatrix", "dgTMatrix"):
        array = _dense(name, matrix)
        limits.check_shape(name, *array.shape)
        return HeldMatrix(array)
    features, cells = _shape(matrix)
    limits.check_shape(name, cells, features)
    i, j, p, x = (matrix[slot].numbers() for slot in "ijpx")
    assert x is not None
    rows: Any
    if p is None:
        rows = sparse.coo_matrix((x, (j, i)), (cells, features))
    elif i is None:
        rows = sparse.csc_matrix((x, j, p), (cells, features))
        rows.check_format()
    else:
        check_offsets(name, p, cells, len(x))
        rows = sparse.csr_matrix((x, i, p), (cells, features))
    return HeldMatrix(rows.tocsr())


_IN_MEMORY = (
    "If it lies in other files, as BPCells and HDF5Array keep it, turn it into a sparse matrix "
    'in R with as(counts, "dgCMatrix"), and save the object again.'
)

R_OBJECT = Format(
    "R object",
    lambda probe: re.match(_SIGNATURE, probe.start) is not None,
    _read,
    has_layers=True,
    is_last_resort=True,
)
