"""Count tables in text, with cells in rows or in columns."""

import re
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import chain, islice

import numpy as np

from cellsne.errors import InputError
from cellsne.kernels import numerals
from cellsne.readers import limits
from cellsne.readers.contract import Format
from cellsne.readers.dataset import Context, Dataset, listed, named
from cellsne.readers.decoding import is_text, read_chunks
from cellsne.readers.delimited import BLANKS, NUMBER, ragged, split, trimmed
from cellsne.readers.files import File
from cellsne.readers.formats.table_layout import TableLayout, find_layout
from cellsne.readers.orientation import rows_are_genes
from cellsne.readers.spill import Spill

# Rows are held back until this many names, or this many non-zeros, have shown what they are.
_PROBE_ROWS = 1000
_PROBE_VALUES = 2**22
_BLANK_LINE = re.compile(rb'[\s,;|"]*\n')

# A row's leading text fields, and the columns and values of its non-zeros.
Row = tuple[list[str], np.ndarray, np.ndarray]


def read_table(file: File, context: Context) -> Dataset:
    layout = find_layout(file, context)
    spill = Spill(context.new_file())
    labels: list[list[str]] = []
    if not layout.columns:
        raise InputError(f"{file.name} has no columns of counts.", "Check the table's header.")
    has_totals = _is_total(layout.columns[-1], file, context)
    width = len(layout.columns) - has_totals
    with closing(_rows(file, layout, context)) as rows:
        probe, held = [], 0
        for row in islice(rows, _PROBE_ROWS):
            probe.append(row)
            if (held := held + len(row[1])) > _PROBE_VALUES:
                break
        by_gene = _orient(file, layout, [row[0][0] for row in probe if row[0]], context)
        for label, columns, values in chain(probe, rows):
            if label and _is_total(label[0], file, context):
                continue
            number = len(labels)
            labels.append(label or [str(number)])
            if has_totals:
                columns, values = columns[columns < width], values[columns < width]
            same = np.full(len(columns), number, np.int32)
            cells, genes = (columns, same) if by_gene else (same, columns)
            spill.add(cells, genes, values)
    extra = {
        name or f"column_{column + 1}": [label[column] for label in labels]
        for column, name in enumerate(layout.label_columns)
        if column
    }
    side, top = named(label[0] for label in labels).assign(**extra), named(layout.columns[:width])
    obs, var = (top, side) if by_gene else (side, top)
    limits.check_shape(file.name, len(obs), len(var))
    return Dataset(file.name, "text table", spill.finish(len(obs), len(var)), obs, var)


def _is_total(name: str, file: File, context: Context) -> bool:
    """Whether a row or column is a spreadsheet's sum of the others, and so no gene or cell."""
    if is_total := name.lower() in ("total", "totals", "grand total", "sum"):
        context.warn(f"{file.name}: the counts under the name {name!r} were left out as totals.")
    return is_total


def _orient(file: File, layout: TableLayout, names: list[str], context: Context) -> bool:
    """Whether the rows are genes."""
    if context.settings.cells_in != "auto":
        return context.settings.cells_in == "columns"
    by_gene = rows_are_genes("".join(layout.label_columns[:1]), names, layout.columns)
    if by_gene is None:
        raise InputError(
            f"{file.name}: the names do not say whether the cells are its rows "
            f"({listed(names[:3]) or 'unnamed'}) or its columns "
            f"({listed(layout.columns[:3]) if layout.has_header else 'unnamed'}).",
            "Add --cells-in rows or --cells-in columns.",
        )
    rows, columns = ("genes", "cells") if by_gene else ("cells", "genes")
    context.note(
        f"{file.name}: by their names, rows are {rows} and columns are {columns}. "
        "--cells-in overrides this."
    )
    return by_gene


def _label_pattern(separator: str) -> re.Pattern[bytes]:
    """One text field and what ends it."""
    quoted = rb'"((?:[^"\n]|"")*)"'
    if separator == BLANKS:
        return re.compile(rb"[ \t]*(?:%s|(\S+))[ \t]+" % quoted)
    mark = re.escape(separator.encode())
    return re.compile(rb"(?: *%s *|([^%s\n]*))%s" % (quoted, mark, mark))


def _lines(file: File, context: Context) -> Iterator[tuple[int, bytes, int, int]]:
    """Each line that is not blank: its number, the chunk that holds it, and its span there."""
    number = 0
    for chunk in read_chunks(file, context.settings.encoding, context.warn):
        chunk, start = chunk if chunk.endswith(b"\n") else chunk + b"\n", 0
        while start < len(chunk):
            end = chunk.index(b"\n", start)
            number += 1
            if not _BLANK_LINE.match(chunk, start, end + 1):
                yield number, chunk, start, end
            start = end + 1


def _rows(file: File, layout: TableLayout, context: Context) -> Generator[Row]:
    pattern = _label_pattern(layout.separator)
    separator = 0 if layout.separator == BLANKS else ord(layout.separator)
    values = np.empty(len(layout.columns), np.float32)
    first_seen: dict[int, int] = {}
    for number, chunk, start, end in islice(_lines(file, context), layout.skipped, None):
        labels, at = [], start
        for _ in layout.label_columns:
            if found := pattern.match(chunk, at, end):
                label = found[2] if found[1] is None else found[1].replace(b'""', b'"')
                labels.append(label.decode().strip())
                at = found.end()
        styles, fault = numerals.parse_row(np.frombuffer(chunk, np.uint8), at, separator, values)
        if fault >= 0 or len(labels) < len(layout.label_columns):
            raise _faulty_row(file, layout, number, chunk[start:end].decode(), fault)
        first_seen.setdefault(styles, number)
        columns = np.flatnonzero(values != 0)
        yield labels, columns, values[columns]
    _check_styles(file, layout, first_seen)


def _faulty_row(file: File, layout: TableLayout, number: int, line: str, fault: int) -> InputError:
    fields = split(line, layout.separator)
    expected = len(layout.label_columns) + len(layout.columns)
    if len(fields) < expected or len(trimmed(fields)) > expected or fault == len(layout.columns):
        return ragged(file, number, len(trimmed(fields)), expected)
    field = fields[len(layout.label_columns) + fault]
    what = "is not written plainly" if NUMBER.fullmatch(field) else "is not a number"
    return InputError(
        f"{file.name}, line {number}: {field[:40]!r} in column {layout.columns[fault]!r} {what}.",
        "Put a plain number in every field: 0 where nothing was counted, and no grouped digits.",
    )


def _check_styles(file: File, layout: TableLayout, first_seen: dict[int, int]) -> None:
    """Refuse a table in which 1,234 or 1.234 might be over a thousand."""

    def first(style: int) -> int | None:
        return min((line for styles, line in first_seen.items() if styles & style), default=None)

    comma, point = first(numerals.WITH_COMMA), first(numerals.WITH_POINT)
    remedy = "Save the table with no thousands separators, and with decimal points."
    if comma and point:
        raise InputError(
            f"{file.name} has numbers with a point (line {point}) and with a comma (line {comma}).",
            remedy,
        )
    grouped = first(numerals.MAYBE_GROUPED)
    if grouped and not first(numerals.SURELY_DECIMAL) and (comma or layout.separator == ";"):
        example = "1,234" if comma else "1.234"
        raise InputError(
            f"{file.name}, line {grouped}: a number written like {example} could be a fraction or "
            "have a thousands separator.",
            remedy,
        )


TABLE = Format(
    "a text table",
    lambda probe: is_text(probe.start),
    lambda found, context: read_table(found.file, context),
    suffixes=("csv", "tsv", "txt", "tab", "dge"),
    cost=4,
    is_table=True,
)
