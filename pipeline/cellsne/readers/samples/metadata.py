"""Joins tables of cell metadata to the cells, by barcode."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from cellsne.errors import InputError
from cellsne.readers.dataset import Context, listed
from cellsne.readers.io.files import File
from cellsne.readers.names.cells import CellNames, has_barcode
from cellsne.readers.names.genes import make_unique
from cellsne.readers.names.spelling import AMBIGUOUS, NOT_FOUND
from cellsne.readers.samples.combine import add_columns, settle
from cellsne.readers.samples.folders import sample_name
from cellsne.readers.samples.sheet import SAMPLE_COLUMNS, position
from cellsne.readers.text.columns import plain_numbers, typed
from cellsne.readers.text.records import Records, Rows, read_records
from cellsne.settings.inputs import InputSettings, as_tuple

_BARCODE_COLUMNS = ("barcode", "barcodes", "cellbarcode", "cell", "cellid", "cellname", "obsnames")
# Space Ranger 1 wrote tissue_positions_list.csv without the header that later releases give it.
_SPOT_COLUMNS = ["barcode", "in_tissue", "array_row", "array_col",
                 "pxl_row_in_fullres", "pxl_col_in_fullres"]  # fmt: skip
_ACCESSION = re.compile(r"^GSM\d+[-_.]?")
_PROBE_ROWS = 200
# A table of another sample meets a few barcodes by chance, but under this share of them.
_CHANCE_SHARE = 0.1


@dataclass(frozen=True)
class _Table:
    file: File
    records: Records
    # The column of barcodes, and the cell of each row.
    key: int
    cells: np.ndarray
    # Whether its column of samples names those of the run.
    names_samples: bool

    @property
    def barcodes(self) -> np.ndarray:
        return np.array(self.records.column(self.key), object)

    @property
    def n_matched(self) -> int:
        return int((self.cells >= 0).sum())


# Where the values of a column are: each table that has it, and the column's number there.
_Origins = list[tuple[_Table, int]]


def given_tables(settings: InputSettings) -> list[tuple[File, str]]:
    return [(file, sample_name(file)) for file in map(File.at, as_tuple(settings.obs))]


def join_metadata(
    obs: pd.DataFrame, tables: list[tuple[File, str]], context: Context
) -> pd.DataFrame:
    """Each table comes with a name, which confines it to the sample so called, if there is one."""
    cells = CellNames(obs)
    read = [_read(file, name, cells, context) for file, name in tables]
    origins: dict[str, _Origins] = {}
    described = np.zeros(len(obs), bool)
    for table in _of_these_cells(read, cells, context):
        _check_matches(table, cells, context)
        described[table.cells[table.cells >= 0]] = True
        for number, name in enumerate(make_unique(pd.Index(table.records.header, dtype=object))):
            is_own_sample = table.names_samples and position([name], ("sample",)) == 0
            if name and number != table.key and not is_own_sample:
                origins.setdefault(name, []).append((table, number))
    if not described.all():
        context.warn(
            f"{(~described).sum():,} of {len(obs):,} cells have no row in the metadata "
            f"({listed(obs.index[~described][:3])}), so their values there are missing."
        )
    added = {name: _column(name, each, obs.index, context) for name, each in origins.items()}
    del read, origins, table
    return add_columns(obs, added, context)


def _column(name: str, origins: _Origins, cells: pd.Index, context: Context) -> object:
    column = np.full(len(cells), "", object)
    for table, number in origins:
        rows = table.cells >= 0
        column[table.cells[rows]] = np.array(table.records.column(number), object)[rows]
    fields, separator = column.tolist(), origins[-1][0].records.separator
    if position([name], SAMPLE_COLUMNS) is not None:
        return settle(np.array([field or None for field in fields], object))
    if (numbers := plain_numbers(fields, separator)) is not None:
        return numbers
    where = partial(_where, name, origins, cells)
    return settle(np.array(typed(fields, separator, context, where), object))


def _where(column: str, origins: _Origins, names: pd.Index, cell: int) -> str:
    table = next(table for table, _ in reversed(origins) if cell in table.cells)
    line = table.records.lines[int(np.argmax(table.cells == cell))]
    return f"{table.file.name}, line {line}: the column {column!r} of the cell {names[cell]!r}"


def _read(file: File, name: str, cells: CellNames, context: Context) -> _Table:
    records = read_records(
        file,
        context,
        lambda row: position(row, _BARCODE_COLUMNS) is not None,
        partial(starts_with_a_cell, cells=cells),
    )
    known = set(cells.samples)
    sample = _sample_called(name, known) if len(known) > 1 else None
    key = _barcode_column(records, cells)
    if not records.has_header:
        records = _with_header(file, records, key, "column" if sample else name, context)
    at = position(records.header, SAMPLE_COLUMNS)
    samples = None if at is None else records.column(at)
    names_samples = len(known) > 1 and not known.isdisjoint(samples or ())
    if sample and not names_samples:
        samples = [sample] * len(records.lines)
    found = cells.find(
        records.column(key), samples, lambda guess: context.note(f"{file.name}: {guess}")
    )
    return _Table(file, records, key, found, names_samples)


def starts_with_a_cell(rows: Rows, cells: CellNames) -> bool:
    """Whether a table's first row describes a cell, perhaps one that was filtered out since."""

    def pattern(name: str) -> str:
        return re.sub(r"\d+", "0", name)

    for number, (first, *below) in enumerate(zip(*rows, strict=False)):
        if not first or first in below or (number and first.isdigit()):
            continue
        if first in cells.names or (has_barcode(first) and all(map(has_barcode, below))):
            return True
        alike = [name for name in below if pattern(name) == pattern(first)]
        if not first.isdigit() and any(map(cells.resembles, alike)):
            return True
    return False


def _with_header(file: File, records: Records, key: int, stem: str, context: Context) -> Records:
    width = len(records.header)
    if "tissue_positions" in file.basename and width == len(_SPOT_COLUMNS):
        context.note(f"{file.name} has no header. Its columns were named as Space Ranger's are.")
        return replace(records, header=_SPOT_COLUMNS)
    header = [stem if width == 2 else f"{stem}_{number + 1}" for number in range(width)]
    header[key] = ""
    context.warn(
        f"{file.name} has no header, so its columns are called {listed(filter(None, header))}. "
        "Add a first line to name them."
    )
    return replace(records, header=header)


def _sample_called(name: str, samples: set[str]) -> str | None:
    """The sample that a file is named after, as GSM2_ctrl.anno is after GSM1_ctrl.counts."""
    if name in samples:
        return name

    def words(text: str) -> list[str]:
        return re.split(r"[-_. ]+", _ACCESSION.sub("", text))

    def stem(text: str) -> list[str]:
        return words(text.rpartition(".")[0] or text)

    accession = _ACCESSION.match(name)
    for fits in (
        lambda sample: accession and re.match(rf"{accession[0].rstrip('-_.')}(?!\d)", sample),
        lambda sample: words(sample) == words(name)[:-1],
        lambda sample: accession and stem(sample) == stem(name),
    ):
        if len(found := list(filter(fits, samples))) == 1:
            return found[0]
    return None


def _barcode_column(records: Records, cells: CellNames) -> int:
    """The column with the most names of cells, or else with the most that look like such names."""

    def merit(number: int) -> tuple[int, int]:
        names = set(records.column(number, _PROBE_ROWS))
        alike = [name for name in names if name and cells.resembles(name)]
        return len(alike), sum(name in cells.names for name in alike)

    usual = position(records.header, _BARCODE_COLUMNS) or 0
    return max([usual, *range(len(records.header))], key=merit)


def _of_these_cells(tables: list[_Table], cells: CellNames, context: Context) -> list[_Table]:
    """The tables, less those of samples that are not in the run, as a whole GEO series has."""
    smallest = min(Counter(cells.samples).values())

    def is_by_chance(table: _Table) -> bool:
        return table.n_matched < _CHANCE_SHARE * min(len(table.cells), smallest)

    headers = [table.records.header for table in tables if not is_by_chance(table)]
    kept = []
    for table in tables:
        has_no_cell = (table.cells == NOT_FOUND).all()
        if headers and is_by_chance(table) and (has_no_cell or table.records.header in headers):
            context.warn(
                f"{table.file.name} was left out, as it seems to describe a sample that is not in "
                f"this run: {table.n_matched:,} of its {len(table.cells):,} rows match a cell. It "
                f"has {listed(table.barcodes[:3])}; the cells are called {listed(cells.names[:3])}."
            )
        else:
            kept.append(table)
    return kept


def _how_to_tell_apart(table: _Table, cells: CellNames) -> str:
    samples = sorted(set(cells.samples))
    if len(samples) < 2:
        return f"Spell the barcodes whole, as in {listed(cells.names[[0, -1]])}."
    if position(table.records.header, SAMPLE_COLUMNS) is None:
        return f"Add a column called sample, or name the file after its sample: {listed(samples)}."
    return f"Spell the samples in its column as the run does: {listed(samples)}."


def _check_matches(table: _Table, cells: CellNames, context: Context) -> None:
    name, found, barcodes = table.file.name, table.cells, table.barcodes
    if (several := found == AMBIGUOUS).any():
        problem = (
            f"{name}: {several.sum():,} barcodes ({listed(barcodes[several][:3])}) "
            "fit more than one cell"
        )
        if several.sum() > table.n_matched:
            raise InputError(f"{problem}.", _how_to_tell_apart(table, cells))
        context.warn(f"{problem}, and were not joined. {_how_to_tell_apart(table, cells)}")
    if not table.n_matched:
        raise InputError(
            f"{name}: no row matches a cell. It has {listed(barcodes[:3])}; "
            f"the cells are called {listed(cells.names[:3])}.",
            "Check that it describes these samples, and that it has a column of their barcodes.",
        )
    _refuse_conflicts(table, cells)
    if (strays := found == NOT_FOUND).any():
        context.warn(
            f"{name}: {strays.sum():,} of {len(found):,} rows match no cell "
            f"({listed(barcodes[strays][:3])})."
        )


def _refuse_conflicts(table: _Table, cells: CellNames) -> None:
    _, first, of_row = np.unique(table.cells, return_index=True, return_inverse=True)
    earlier, records = first[of_row], table.records
    repeats = np.flatnonzero((table.cells >= 0) & (earlier != np.arange(len(earlier))))
    for number in range(len(records.header)) if len(repeats) else ():
        column = np.array(records.column(number), object)
        for row in repeats[column[repeats] != column[earlier[repeats]]]:
            has_samples = position(records.header, SAMPLE_COLUMNS) is not None
            raise InputError(
                f"{table.file.name}: lines {records.lines[earlier[row]]} and {records.lines[row]} "
                f"both describe the cell {cells.names[table.cells[row]]!r}.",
                "Keep one row for each cell"
                + (" of this run." if has_samples else ", or add a column called sample."),
            )
