"""Count tables in text, with cells in rows or in columns."""

import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from cellsne.errors import InputError
from cellsne.kernels.readers import numerals
from cellsne.readers import limits
from cellsne.readers.contract import Format, Found
from cellsne.readers.dataset import Context, Dataset, listed, named
from cellsne.readers.formats.table_labels import Columns, annotated, side_frame, without_background
from cellsne.readers.formats.table_layout import (
    TableLayout,
    find_layout,
    is_count_table,
    is_text_row,
)
from cellsne.readers.io.files import File
from cellsne.readers.matrices.spill import Spill
from cellsne.readers.names.orientation import rows_are_genes
from cellsne.readers.names.vocabulary import is_annotation, may_be_annotation
from cellsne.readers.text.decoding import is_text
from cellsne.readers.text.delimited import BLANKS, NUMBER, ragged, split, table_chunks, trimmed
from cellsne.readers.text.workbook import is_workbook
from cellsne.settings.inputs import as_tuple

# Rows are held back until this many names, or this many non-zeros, have shown what they are.
_PROBE_ROWS = 1000
_PROBE_VALUES = 2**22
_BLANK_LINE = re.compile(rb'[\s,;|"]*\n')

# Rows of text may come within this many rows of the table's top or bottom.
_EDGE_ROWS = 50


class Row(NamedTuple):
    """The text fields on either side, and the columns and values of the non-zeros."""

    labels: list[str]
    columns: np.ndarray
    values: np.ndarray


def _read(found: Found, context: Context) -> Dataset:
    file = found.file
    layout = find_layout(file, context)
    spill = Spill(context.new_file())
    labels: list[list[str]] = []
    if not layout.columns:
        raise InputError(f"{file.name} has no columns of counts.", "Check the table's header.")
    has_totals = _is_total(layout.columns[-1], file, context)
    width = len(layout.columns) - has_totals
    text_rows: Columns = []
    with closing(_rows(file, layout, context, text_rows)) as rows:
        probe, held = [], 0
        for row in islice(rows, _PROBE_ROWS):
            probe.append(row)
            if (held := held + len(row.columns)) > _PROBE_VALUES:
                break
        names = [row.labels[0] for row in probe] if layout.label_columns else []
        by_gene = _orient(file, layout, names, context)
        for label, columns, values in chain(probe, rows):
            if layout.label_columns and _is_total(label[0], file, context):
                continue
            number = len(labels)
            labels.append(label)
            if has_totals:
                columns, values = columns[columns < width], values[columns < width]
            same = np.full(len(columns), number, np.int32)
            cells, genes = (columns, same) if by_gene else (same, columns)
            spill.add(cells, genes, values)
    down, across = ("genes", "cells") if by_gene else ("cells", "genes")
    side = side_frame(file, layout, labels, down, context)
    text_rows = [(name, fields[:width]) for name, fields in text_rows]
    top = annotated(
        file, named(layout.columns[:width]), text_rows, across, layout.separator, context
    )
    obs, var = (top, side) if by_gene else (side, top)
    limits.check_shape(file.name, len(obs), len(var))
    dataset = Dataset(file.name, "text table", spill.finish(len(obs), len(var)), obs, var)
    may_be_cosmx = context.rules.knows_cosmx and not by_gene
    return without_background(dataset, context) if may_be_cosmx else dataset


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
    for chunk in table_chunks(file, context, warn=True):
        chunk, start = chunk if chunk.endswith(b"\n") else chunk + b"\n", 0
        while start < len(chunk):
            end = chunk.index(b"\n", start)
            number += 1
            if not _BLANK_LINE.match(chunk, start, end + 1):
                yield number, chunk, start, end
            start = end + 1


def _rows(file: File, layout: TableLayout, context: Context, text_rows: Columns) -> Generator[Row]:
    """The rows of numbers. Those that annotate the columns are added to `text_rows`."""
    pattern = _label_pattern(layout.separator)
    separator = 0 if layout.separator == BLANKS else ord(layout.separator)
    values = np.empty(len(layout.columns), np.float32)
    first_seen: dict[int, int] = {}
    # A row of text far from the top, which is a fault unless the table soon ends.
    suspect: tuple[int, InputError] | None = None
    lines = islice(_lines(file, context), layout.skipped, None)
    for row, (number, chunk, start, end) in enumerate(lines):
        if suspect and row > suspect[0] + _EDGE_ROWS:
            raise suspect[1]
        labels, at = [], start
        for _ in layout.label_columns:
            if found := pattern.match(chunk, at, end):
                label = found[2] if found[1] is None else found[1].replace(b'""', b'"')
                labels.append(label.decode().strip())
                at = found.end()
        styles, fault = numerals.parse_row(np.frombuffer(chunk, np.uint8), at, separator, values)
        if layout.trailing_columns and fault in (-1, len(values)):
            trailing = _trailing_fields(chunk, at, end, layout)
            labels, fault = labels + (trailing or []), len(values) if trailing is None else -1
        if fault < 0 and len(labels) + len(values) == layout.width:
            first_seen.setdefault(styles, number)
            columns = np.flatnonzero(values != 0)
            yield Row(labels, columns, values[columns])
            continue
        fields = split(chunk[start:end].decode(), layout.separator)
        error = _faulty_row(file, layout, number, fields, fault)
        if not (context.rules.finds_annotations and _annotates(fields, layout, context)):
            raise error
        text_rows.append((fields[0], fields[len(layout.label_columns) :]))
        is_given = fields[0] in as_tuple(context.settings.annotations)
        if row > _EDGE_ROWS and not (suspect or is_given):
            remedy = f"If the row annotates the columns, add --annotations {fields[0]!r}."
            suspect = row, InputError(error.cause, remedy)
    _check_styles(file, layout, first_seen)


def _trailing_fields(chunk: bytes, at: int, end: int, layout: TableLayout) -> list[str] | None:
    """Those after the numbers, which start at `at`. None if there are too few or too many."""
    count, wanted = len(layout.columns), len(layout.trailing_columns)
    if layout.separator == BLANKS:
        rest = chunk[at:end].split(None, count)[count:]
    else:
        marks = np.flatnonzero(np.frombuffer(chunk, np.uint8)[at:end] == ord(layout.separator))
        rest = [chunk[at + mark + 1 : end] for mark in marks[count - 1 : count]]
    fields = split(rest[0].decode(), layout.separator) if rest else []
    return fields[:wanted] if len(trimmed(fields)) <= wanted <= len(fields) else None


def _annotates(fields: list[str], layout: TableLayout, context: Context) -> bool:
    """Whether a row that is not all numbers describes the columns, or is just faulty."""
    first = len(layout.label_columns)
    values = fields[first : first + len(layout.columns)]
    is_whole = len(values) == len(layout.columns) and len(trimmed(fields)) <= layout.width
    if not (first and is_whole) or values == layout.columns:
        return False
    name = fields[0]
    is_named = name in as_tuple(context.settings.annotations) or is_annotation(name)
    is_word = may_be_annotation(name) and (name.islower() or is_text_row(values, 0))
    return is_named or is_word or is_text_row(values, 0.5)


def _faulty_row(
    file: File, layout: TableLayout, number: int, fields: list[str], fault: int
) -> InputError:
    expected = layout.width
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
    _read,
    suffixes=("csv", "tsv", "txt", "tab", "dge"),
    cost=4,
    tier=2,
    is_table=True,
    is_sample=is_count_table,
)
WORKBOOK = replace(
    TABLE,
    name=".xlsx",
    recognizes=lambda probe: is_workbook(probe.start),
    read=lambda found, context: replace(_read(found, context), format="Excel workbook"),
    suffixes=("xlsx", "xlsm"),
    tier=4,
)
