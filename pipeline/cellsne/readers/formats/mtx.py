"""Matrix Market files, whose entries may come in any order."""

import re
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from cellsne.errors import InputError
from cellsne.kernels.readers.numerals import parse_entries
from cellsne.readers import limits
from cellsne.readers.contract import Format, Found
from cellsne.readers.dataset import Context, Dataset
from cellsne.readers.formats import mtx_names
from cellsne.readers.formats.splicing import add_up_states
from cellsne.readers.io.files import File
from cellsne.readers.matrices.spill import Deferred, Spill
from cellsne.readers.text.decoding import read_chunks

_BANNER = re.compile(
    rb"(?i)\s*%+\s*MatrixMarket\s+matrix\s+(coordinate|array)\s+"
    rb"(real|double|integer|unsigned-integer|pattern)\s+(general|symmetric)\s"
)
_SIZE_LINE = re.compile(rb"(?m)^[ \t]*([^%\s][^\n]*)\n?")

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Header:
    rows: int
    columns: int
    entries: int
    is_dense: bool
    has_values: bool
    is_symmetric: bool
    lines: int


def _read(found: Found, context: Context) -> Dataset:
    file, companions = found.file, found.companions
    with closing(read_chunks(file)) as chunks:
        header, _ = _read_header(file, chunks)
    obs, var, by_cell = _name_axes(file, header, companions, context)

    def spill() -> Spill:
        entries = Spill(context.new_file())
        with closing(read_chunks(file)) as chunks:
            _, rest = _read_header(file, chunks)
            for rows, columns, values in _entries(file, header, chain([rest], chunks), context):
                entries.add(*((rows, columns) if by_cell else (columns, rows)), values)
        return entries.finish(len(obs), len(var))

    matrix = Deferred((len(obs), len(var)), header.entries, spill)
    return add_up_states(Dataset(file.name, "Matrix Market", matrix, obs, var), context)


def _read_header(file: File, chunks: Iterator[bytes]) -> tuple[Header, bytes]:
    """The header, and what follows it in the same chunk."""
    first = next(chunks)
    banner = _BANNER.match(first)
    layout, field, symmetry = map(bytes.lower, banner.groups()) if banner else (b"", b"", b"")
    is_dense, is_symmetric = layout == b"array", symmetry == b"symmetric"
    if not banner or (is_dense and is_symmetric):
        raise InputError(
            f"{file.name}, line 1: {first[:80].splitlines()[0].decode(errors='replace')!r} "
            "does not describe a matrix of counts.",
            "It should read like: %%MatrixMarket matrix coordinate integer general",
        )
    lines = 0
    for chunk in chain([first], chunks):
        if not (found := _SIZE_LINE.search(chunk)):
            lines += chunk.count(b"\n")
            continue
        lines += chunk.count(b"\n", 0, found.start()) + 1
        fields = found[1].split()
        if len(fields) != 3 - is_dense or not all(f.isdigit() and len(f) < 30 for f in fields):
            break
        rows, columns, entries = [*map(int, fields), int(fields[0]) * int(fields[1])][:3]
        if is_symmetric and rows != columns:
            break
        limits.check_shape(file.name, max(rows, columns), min(rows, columns), dense=is_dense)
        header = Header(rows, columns, entries, is_dense, field != b"pattern", is_symmetric, lines)
        return header, chunk[found.end() :]
    raise InputError(
        f"{file.name}, line {lines}: expected the numbers of rows, columns and entries.",
        limits.DAMAGED,
    )


def _name_axes(
    file: File, header: Header, companions: dict[str, File], context: Context
) -> tuple[pd.DataFrame, pd.DataFrame, bool]:
    """The cells, the features, and whether the rows are cells."""
    expected = {"cells": "barcodes.tsv", "features": "features.tsv or genes.tsv"}
    if missing := [name for role, name in expected.items() if role not in companions]:
        raise InputError(
            f"{file.name} has no {' and no '.join(missing)} beside it.",
            "Give the links to all three files."
            if file.is_download
            else "Put the three files in one folder, with the same prefix before each name.",
        )
    lists = {role: mtx_names.read_names(each, context) for role, each in companions.items()}
    shape = header.rows, header.columns
    cell_header: list[str] = []
    feature_header: list[str] = []
    cells, features = lists["cells"], lists["features"]
    if sorted(shape) != sorted([len(cells[0]), len(features[0])]):
        cell_header, cells = mtx_names.without_header(cells)
        feature_header, features = mtx_names.without_header(features)
    if (
        sorted(shape) != sorted([len(cells[0]), len(features[0])])
        and context.rules.repairs_name_lists
    ):
        # A header of any other words shows itself by being one line too many.
        for size, other in (shape, shape[::-1]):
            extra = len(lists["cells"][0]) - size, len(lists["features"][0]) - other
            if set(extra) <= {0, 1} and all(
                mtx_names.may_have_header(lists[role])
                for role, n in zip(("cells", "features"), extra, strict=True)
                if n
            ):
                cell_header, cells = mtx_names.split_header(lists["cells"], extra[0])
                feature_header, features = mtx_names.split_header(lists["features"], extra[1])
                break
    n_cells, n_features = len(cells[0]), len(features[0])
    fits = {"columns": (n_features, n_cells), "rows": (n_cells, n_features)}
    # Where both fit, kallisto and alevin have cells in rows, and everything else in columns.
    is_kallisto = re.search(r"\.barcodes\.txt|_rows\.txt", companions["cells"].basename)
    order = ["rows", "columns"] if is_kallisto else ["columns", "rows"]
    chosen = context.settings.cells_in
    cells_in = next((way for way in order if fits[way] == shape and chosen in ("auto", way)), None)
    if cells_in is None:
        raise InputError(
            f"{file.name} declares {shape[0]:,} rows and {shape[1]:,} columns, but "
            f"{companions['cells'].basename} lists {n_cells:,} cells and "
            f"{companions['features'].basename} lists {n_features:,} features.",
            "Leave out --cells-in."
            if shape in fits.values()
            else "The three files must be whole, and from one output of the counting tool.",
        )
    limits.check_shape(file.name, n_cells, n_features)
    if cells_in == "rows" or shape[0] == shape[1]:
        context.note(f"{file.name}: the {cells_in} are cells.")
    if context.rules.repairs_name_lists:
        cell_header, cells = mtx_names.barcodes_first(
            companions["cells"], cell_header, cells, context
        )
        features = mtx_names.ids_first(companions["features"], feature_header, features, context)
    var = mtx_names.feature_frame(companions["features"], features, lists.get("symbols"))
    return mtx_names.cell_frame(cell_header, cells), var, cells_in == "rows"


def _read_ahead(chunks: Iterator[bytes]) -> Generator[bytes]:
    """Decompress the next chunk while this one is parsed."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, chunks, None)
        while (chunk := coming.result()) is not None:
            coming = pool.submit(next, chunks, None)
            yield chunk


def _entries(
    file: File, header: Header, chunks: Iterator[bytes], context: Context
) -> Iterator[Entries]:
    bounds = np.array([] if header.is_dense else [header.rows, header.columns], np.int64)
    line, total = header.lines, 0
    with closing(_read_ahead(filter(None, chunks))) as ahead:
        for chunk in ahead:
            is_cut = not chunk.endswith(b"\n")
            text = np.frombuffer(chunk + b"\n" if is_cut else chunk, np.uint8)
            max_entries = int(np.count_nonzero(text == ord("\n")))
            places, values = np.empty((2, max_entries), np.int32), np.empty(max_entries, np.float32)
            count, lines, is_faulty = parse_entries(text, bounds, header.has_values, places, values)
            line += lines
            if is_faulty:
                raise _faulty_line(file, header, line + 1, chunk.split(b"\n")[lines])
            rows, columns, values = places[0, :count], places[1, :count], values[:count]
            if header.is_dense:
                filled = np.flatnonzero(values)
                (columns, rows), values = np.divmod(total + filled, header.rows), values[filled]
            if (total := total + count) > header.entries:
                break
            if is_cut and count and total == header.entries and not file.is_compressed():
                context.warn(f"{file.name} does not end in a newline; its last value may be cut.")
            yield rows, columns, values
            if header.is_symmetric:
                mirrored = rows != columns
                yield columns[mirrored], rows[mirrored], values[mirrored]
    if total != header.entries:
        fault = f"is truncated: it has {total:,} of" if total < header.entries else "has more than"
        raise InputError(
            f"{file.name} {fault} the {header.entries:,} entries that it declares.",
            "Download or copy it again.",
        )


def _faulty_line(file: File, header: Header, number: int, line: bytes) -> InputError:
    expected = "a finite number" if header.has_values else "nothing more"
    if not header.is_dense:
        expected = (
            f"a row from 1 to {header.rows}, a column from 1 to {header.columns} and {expected}"
        )
    return InputError(
        f"{file.name}, line {number}: found {line[:60].decode(errors='replace')!r}, "
        f"but expected {expected}.",
        "Mend that line. If it is the last, the file is truncated: copy it again.",
    )


MTX = Format(
    "Matrix Market",
    lambda probe: bool(re.match(r"(?i)\s*%+\s*MatrixMarket", "".join(probe.lines[:1]))),
    _read,
    suffixes=("mtx",),
    cost=2,
    opens_quickly=True,
    has_layers=True,
    companions=mtx_names.companions,
)
