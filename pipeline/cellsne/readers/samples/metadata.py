"""Joins tables of cell metadata to the cells, by barcode."""

import re
from functools import partial

import numpy as np
import pandas as pd

from cellsne.errors import InputError
from cellsne.readers.dataset import Context, listed
from cellsne.readers.io.files import File
from cellsne.readers.names.genes import make_unique
from cellsne.readers.samples.combine import add_columns, settle
from cellsne.readers.samples.folders import sample_name
from cellsne.readers.samples.sheet import SAMPLE_COLUMNS, position
from cellsne.readers.text.columns import typed
from cellsne.readers.text.delimited import Records, read_records
from cellsne.settings.inputs import InputSettings, as_tuple

_BARCODE_COLUMNS = ("barcode", "barcodes", "cellbarcode", "cell", "cellid", "cellname", "obsnames")
_NO_CELL, _SEVERAL_CELLS = -1, -2
_PROBE_ROWS = 200


def _loose(barcode: str) -> str:
    """Without Cell Ranger's -1, which many tools drop and R turns into .1."""
    return re.sub(r"(?<=[ACGT]{8})[-.]1$", "", barcode)


class _Cells:
    """Finds a cell by its name in the run, or by its sample and its barcode there."""

    def __init__(self, obs: pd.DataFrame) -> None:
        names, origin = obs.index, _origin_of(obs)
        self.samples = set(origin["sample"].cat.categories)
        self._by_name = dict(zip(names, range(len(names)), strict=True))
        self._by_barcode: dict[tuple[str | None, str], int] = {}
        pairs = zip(origin["sample"], map(_loose, origin["barcode"]), strict=True)
        for cell, (sample, barcode) in enumerate(pairs):
            keys = [(None, barcode)]
            if len(self.samples) > 1:
                # Seurat's merge puts the sample before the barcode.
                keys += [(sample, barcode), (None, f"{sample}_{barcode}")]
            for key in keys:
                self._by_barcode[key] = _SEVERAL_CELLS if key in self._by_barcode else cell

    def find(self, barcode: str, sample: str | None) -> int:
        if sample in self.samples and len(self.samples) > 1:
            if (cell := self._by_barcode.get((sample, _loose(barcode)), _NO_CELL)) != _NO_CELL:
                return cell
            named_for_it = barcode.endswith(f"-{sample}") or barcode.startswith(f"{sample}_")
            if not named_for_it:
                return _NO_CELL
        if barcode in self._by_name:
            return self._by_name[barcode]
        return self._by_barcode.get((None, _loose(barcode)), _NO_CELL)


def given_tables(settings: InputSettings) -> list[tuple[File, str]]:
    return [(file, sample_name(file)) for file in map(File.at, as_tuple(settings.obs))]


def _origin_of(obs: pd.DataFrame) -> pd.DataFrame:
    """Each cell's sample and its barcode there, from the columns that combining samples adds."""
    samples = obs["sample"].astype(str).tolist() if "sample" in obs else [""] * len(obs)
    barcodes = obs.index.tolist()
    if "barcode" in obs:
        own = zip(barcodes, obs["barcode"].astype(str), samples, strict=True)
        barcodes = [code if name == f"{code}-{sample}" else name for name, code, sample in own]
    return pd.DataFrame({"sample": pd.Categorical(samples), "barcode": barcodes})


def join_metadata(
    obs: pd.DataFrame, tables: list[tuple[File, str]], context: Context
) -> pd.DataFrame:
    """Each table comes with a name, which confines it to the sample so called, if there is one."""
    cells = _Cells(obs)
    columns: dict[str, np.ndarray] = {}
    separators: dict[str, str] = {}
    # For a message: which file describes each cell, and on which line.
    origins: dict[str, list[tuple[File, Records, np.ndarray]]] = {}
    described = np.zeros(len(obs), bool)
    for file, sample in tables:
        table = read_records(file, context, lambda row: position(row, _BARCODE_COLUMNS) is not None)
        key, matches = _match(file, table, sample, cells, obs.index, context)
        rows = np.flatnonzero(matches >= 0)
        described[matches[rows]] = True
        for number, name in enumerate(make_unique(pd.Index(table.header, dtype=object))):
            is_own_sample = position([name], ("sample",)) == 0 and len(cells.samples) > 1
            if name and number != key and not (is_own_sample and _names_samples(table, cells)):
                column = columns.setdefault(name, np.full(len(obs), "", object))
                separators[name] = table.separator
                origins.setdefault(name, []).append((file, table, matches))
                column[matches[rows]] = np.array(table.column(number), object)[rows]
    if not described.all():
        context.warn(
            f"{(~described).sum():,} of {len(obs):,} cells have no row in the metadata "
            f"({listed(obs.index[~described][:3])}), so their values there are missing."
        )
    added = {}
    for name, column in columns.items():
        is_label = position([name], SAMPLE_COLUMNS) is not None
        fields = column.tolist()
        where = partial(_where, name, origins[name], obs.index)
        values = (
            [field or None for field in fields]
            if is_label
            else typed(fields, separators[name], context, where)
        )
        added[name] = settle(np.array(values, object))
    return add_columns(obs, added, context)


def _where(
    column: str, origins: list[tuple[File, Records, np.ndarray]], names: pd.Index, cell: int
) -> str:
    file, table, matches = next(origin for origin in reversed(origins) if cell in origin[2])
    line = table.lines[int(np.argmax(matches == cell))]
    return f"{file.name}, line {line}: the column {column!r} of the cell {names[cell]!r}"


def _names_samples(table: Records, cells: _Cells) -> bool:
    at = position(table.header, SAMPLE_COLUMNS)
    return at is not None and not cells.samples.isdisjoint(table.column(at))


def _match(
    file: File, table: Records, sample: str, cells: _Cells, names: pd.Index, context: Context
) -> tuple[int, np.ndarray]:
    """The column of barcodes, and the cell of each row."""
    samples: list[str | None] = [sample] * len(table.rows)
    if _names_samples(table, cells):
        # The rows of a sample that is not in this run belong to none of its cells.
        own = table.column(position(table.header, SAMPLE_COLUMNS) or 0)
        samples = [name if name in cells.samples else None for name in own]

    def matches(column: int, step: int = 1) -> np.ndarray:
        pairs = zip(table.column(column)[::step], samples[::step], strict=True)
        return np.array([_NO_CELL if of is None else cells.find(code, of) for code, of in pairs])

    step = max(1, len(table.rows) // _PROBE_ROWS)
    usual = position(table.header, _BARCODE_COLUMNS) or 0
    key = max(
        [usual, *range(len(table.header))],
        key=lambda column: len(set(matches(column, step).tolist()) - {_NO_CELL}),
    )
    found, barcodes = matches(key), np.array(table.column(key), object)
    how = "Add a column called sample, or name the file after its sample."
    if (several := found == _SEVERAL_CELLS).any():
        problem = (
            f"{file.name}: {several.sum():,} barcodes ({listed(barcodes[several][:3])}) "
            "fit more than one cell"
        )
        if several.sum() > (found >= 0).sum():
            raise InputError(f"{problem}.", how)
        context.warn(f"{problem}, and were not joined. {how}")
    if not (found >= 0).any():
        raise InputError(
            f"{file.name}: no row matches a cell. It has {listed(barcodes[:3])}; "
            f"the cells are called {listed(names[:3])}.",
            "Give the table a column of barcodes, spelled as in the counts.",
        )
    _refuse_conflicts(file, table, found, names)
    if (strays := found == _NO_CELL).any():
        context.warn(
            f"{file.name}: {strays.sum():,} of {len(found):,} rows match no cell "
            f"({listed(barcodes[strays][:3])})."
        )
    return key, found


def _refuse_conflicts(file: File, table: Records, found: np.ndarray, names: pd.Index) -> None:
    first_row: dict[int, int] = {}
    for row, cell in enumerate(found.tolist()):
        earlier = first_row.setdefault(cell, row)
        if cell >= 0 and table.rows[earlier] != table.rows[row]:
            raise InputError(
                f"{file.name}: lines {table.lines[earlier]} and {table.lines[row]} both describe "
                f"the cell {names[cell]!r}.",
                "Keep one row for each cell, or add a column called sample.",
            )
