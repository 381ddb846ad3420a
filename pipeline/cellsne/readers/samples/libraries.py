"""The libraries that `cellranger aggr` has put in one matrix, told apart by -1, -2 and so on."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from cellsne.errors import InputError
from cellsne.readers.contract import Found
from cellsne.readers.dataset import Context
from cellsne.readers.formats.mtx import MTX
from cellsne.readers.formats.tenx import TENX
from cellsne.readers.io.files import File, reading
from cellsne.readers.io.hdf5 import open_hdf5
from cellsne.readers.matrices.containers import is_array
from cellsne.readers.samples.combine import add_columns, settle
from cellsne.readers.samples.sheet import position
from cellsne.readers.text.columns import typed
from cellsne.readers.text.records import read_records

NONE, NUMBERED = "none", "numbered"
_LIBRARY = re.compile(r"[ACGT]{8,}-(\d{1,4})")
_TABLES = ("aggregation.csv", "aggregation_csv.csv")
# From outs/count/filtered_feature_bc_matrix/matrix.mtx.gz up to outs.
_LEVELS = 3
# Cell Ranger wrote library_id before version 6.
_NAME_COLUMNS = ("sampleid", "libraryid", "sample")
_PATH_COLUMNS = ("moleculeh5", "sampleouts")


def choose_libraries(found: Found, context: Context) -> str:
    """What --libraries auto stands for: the path of the table, "numbered" or "none"."""
    if context.settings.libraries != "auto":
        return context.settings.libraries
    with reading(found.file.name):
        library = _LIBRARY.fullmatch(_last_barcode(found))
    if library is None or int(library[1]) < 2:
        return NONE
    folder = found.file
    for _ in range(0 if found.file.is_download else _LEVELS):
        folder = folder.parent
        with suppress(OSError):
            for file in folder.listing()[0]:
                if file.basename in _TABLES:
                    return file.location
    return NUMBERED


def _last_barcode(found: Found) -> str:
    """The libraries are in order, so the last barcode says whether there are several."""
    if found.format is TENX:
        with open_hdf5(found.file) as root:
            groups = (group for group in root.values() if not is_array(group))
            barcodes = next(group["barcodes"] for group in groups if "barcodes" in group)
            last = barcodes[-1] if len(barcodes) else b""
    elif found.format is MTX and "cells" in found.companions:
        with found.companions["cells"].stream() as content:
            last = b""
            while piece := content.read(2**20):
                last = (last + piece)[-256:]
        last = (last.split() or [b""])[-1].strip(b'"')
    else:
        return ""
    return last.decode(errors="replace") if isinstance(last, bytes) else ""


def with_libraries(found: Found, obs: pd.DataFrame, context: Context) -> pd.DataFrame:
    """The cells with the column "sample", and any further ones of the aggregation's table."""
    choice = choose_libraries(found, context)
    if choice == NONE or "sample" in obs:
        return obs
    matches = list(map(_LIBRARY.fullmatch, obs.index))
    numbers = np.array([int(match[1]) if match else 0 for match in matches])
    if not numbers.all():
        if choice == NUMBERED:
            return obs
        raise InputError(
            f"{found.file.name}: the cell {obs.index[numbers.argmin()]!r} does not end in the "
            "number of a library, as those of `cellranger aggr` do.",
            "Add --libraries none.",
        )
    if choice == NUMBERED:
        columns = {"sample": [str(number + 1) for number in range(numbers.max())]}
    else:
        columns = _read_table(File.at(choice), int(numbers.max()), context)
    names = pd.Index(dict.fromkeys(columns["sample"]), dtype=object)
    samples = pd.Categorical(columns.pop("sample"), names)[numbers - 1].remove_unused_categories()
    if len(samples.categories) < 2 and choice == NUMBERED:
        return obs
    how = "by their numbers" if choice == NUMBERED else "by the aggregation's table"
    context.note(
        f"The barcodes are of {len(samples.categories):,} libraries. They are taken as samples, "
        f"and named {how}; --libraries chooses otherwise."
    )
    further = {name: settle(np.array(each, object))[numbers - 1] for name, each in columns.items()}  # type: ignore[index]
    return add_columns(obs, {"sample": samples, **further}, context)


def _read_table(file: File, libraries: int, context: Context) -> dict[str, list]:
    """A value for each library, by column."""
    with reading(file.name):
        table = read_records(file, context, lambda row: position(row, _NAME_COLUMNS) is not None)
    name_at = position(table.header, _NAME_COLUMNS)
    if name_at is None or len(table.rows) < libraries:
        fault = "no column sample_id" if name_at is None else f"only {len(table.rows):,} rows"
        raise InputError(
            f"{file.name} has {fault}, so it does not name the {libraries:,} libraries.",
            "Give the table of `cellranger aggr` with --libraries, or add --libraries numbered.",
        )
    for line, name in zip(table.lines, table.column(name_at), strict=True):
        if not name:
            raise InputError(
                f"{file.name}, line {line}: the library has no name.",
                "Each row names one library, in order. Fill in the name, or remove the row.",
            )
    further = {
        name: typed(table.column(at), table.separator, context, table.where(file.name, at))
        for at, name in enumerate(table.header)
        if name and at != name_at and position([name], _PATH_COLUMNS) is None
    }
    return further | {"sample": table.column(name_at)}
