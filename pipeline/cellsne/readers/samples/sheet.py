"""Sample sheets: a row for each sample, with its name, its path and any further columns."""

import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from urllib.parse import urljoin

import pandas as pd

from cellsne.core.locations import is_url, is_web
from cellsne.errors import InputError
from cellsne.readers.dataset import Context
from cellsne.readers.io.files import File
from cellsne.readers.names.genes import simplified
from cellsne.readers.text.columns import typed
from cellsne.readers.text.delimited import find_separator, first_lines, split
from cellsne.readers.text.records import read_records
from cellsne.settings import DECLARED
from cellsne.settings.preprocessing import CELL_LIMITS

SAMPLE_COLUMNS = ("sample", "sampleid", "samplename")
_PATH_COLUMNS = ("path", "filepath", "file", "filename")
_METADATA_COLUMN = "obs"
_LIMIT_COLUMNS = {simplified(name): name for name in CELL_LIMITS}
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# A count table's header is longer than any sheet's.
_LONGEST_HEADER = 2**14


@dataclass(frozen=True)
class SheetRow:
    name: str
    file: File
    columns: dict[str, object]
    metadata: File | None
    where: str


@contextmanager
def naming_row(where: str | None, sample: str) -> Iterator[None]:
    """Says in any error which row of a sheet the sample is in."""
    try:
        yield
    except InputError as error:
        if where is None:
            raise
        raise InputError(f"{where}, sample {sample}: {error.cause}", error.remedy) from error


def limits_in(columns: Mapping[str, object]) -> dict[str, float]:
    """The limits on cells that a row's columns give, by the names of their settings."""
    limits = {}
    for column, value in columns.items():
        name = _LIMIT_COLUMNS.get(simplified(column))
        if name and not pd.isna(value):
            number = value.removesuffix("%").strip() if isinstance(value, str) else value
            limits[name] = DECLARED[name].convert(number)
    return limits


def position(header: list[str], names: tuple[str, ...]) -> int | None:
    """The place of the first of these columns that a header has, in any letter case."""
    spelled = [simplified(name) for name in header]
    return next((spelled.index(name) for name in names if name in spelled), None)


def _is_header(fields: list[str]) -> bool:
    return position(fields, _PATH_COLUMNS) is not None


def read_sheet(file: File, context: Context) -> list[SheetRow] | None:
    """The rows of a sample sheet, or None if the file is some other table."""
    lines = [line for line in first_lines(file, context, 20, 2**16) if len(line) < _LONGEST_HEADER]
    separator = find_separator(lines)
    if not any(_is_header(split(line, separator)) for line in lines):
        return None
    table = read_records(file, context, _is_header)
    name_at, path_at = (position(table.header, names) for names in (SAMPLE_COLUMNS, _PATH_COLUMNS))
    if name_at is None or path_at is None:
        raise InputError(
            f"{file.name} looks like a sample sheet, but has no column called sample.",
            "Give it the columns sample and path.",
        )
    metadata_at = position(table.header, (_METADATA_COLUMN,))
    further = {
        name: typed(table.column(number), table.separator, context, table.where(file.name, number))
        for number, name in enumerate(table.header)
        if name and number not in (name_at, path_at, metadata_at)
    }
    rows: dict[str, SheetRow] = {}
    for number, (line, fields) in enumerate(zip(table.lines, table.rows, strict=True)):
        name, where = fields[name_at], f"{file.name}, line {line}"
        if not name or not fields[path_at]:
            raise InputError(f"{where}: the sample or its path is blank.", "Fill in both.")
        if name in rows:
            raise InputError(
                f"{where}: the sample {name!r} is listed twice.", "Give each row its own name."
            )
        metadata = "" if metadata_at is None else fields[metadata_at]
        row = rows[name] = SheetRow(
            name,
            _locate(file, fields[path_at], where),
            {key: values[number] for key, values in further.items()},
            _locate(file, metadata, where) if metadata else None,
            where,
        )
        with naming_row(where, name):
            _refuse_thousands(table.header, fields)
            limits_in(row.columns)
    return list(rows.values())


def _refuse_thousands(header: list[str], fields: list[str]) -> None:
    """Read as 1.5, a limit of 1.500 counts would keep every barcode."""
    for column, text in zip(header, fields, strict=False):
        name = _LIMIT_COLUMNS.get(simplified(column))
        if name not in (None, "max_mito") and _MAYBE_THOUSANDS.fullmatch(text):
            raise InputError(
                f"{column} is {text}, which may be in thousands or have decimals.",
                "Write it without a mark for thousands.",
            )


def _locate(sheet: File, path: str, where: str) -> File:
    """Paths are relative to the sheet, and may have been typed on Windows."""
    if is_url(path):
        return File.at(path)
    if is_web(sheet.name):
        return File.at(urljoin(sheet.name, path))
    for spelling in dict.fromkeys([path, path.replace("\\", "/")]):
        is_absolute = spelling.startswith("~") or PureWindowsPath(spelling).root
        file = (
            File.at(spelling) if is_absolute else sheet.parent.child(posixpath.normpath(spelling))
        )
        if not file.is_local or Path(file.location).exists():
            return file
    raise InputError(
        f"{where}: {path} does not exist.", "Give it whole, or relative to the sample sheet."
    )
