"""The layout of a count table, worked out from its first lines."""

import re
from dataclasses import dataclass

from cellsne.errors import InputError
from cellsne.readers.dataset import Context
from cellsne.readers.delimited import (
    NUMBER,
    find_header,
    find_separator,
    first_lines,
    split,
    trimmed,
)
from cellsne.readers.files import File
from cellsne.readers.genes import simplified

_PROBE_ROWS = 40
_MISSING = ("", "na", "nan", "null", "inf")
# Numeric columns that describe a gene, as featureCounts writes them.
_ANNOTATIONS = ("start", "end", "length", "entrezid", "entrezgeneid", "chr", "chromosome")
_NOT_COUNTS = re.compile(r"(?i)meta|annot|cluster|summary|readme|sheet|tsne|umap")


@dataclass(frozen=True)
class TableLayout:
    separator: str
    # Lines that are not blank, above the first row of values.
    skipped: int
    # The names of the leading columns that hold text; the first holds the rows' names.
    label_columns: list[str]
    columns: list[str]
    has_header: bool


def find_layout(file: File, context: Context) -> TableLayout:
    lines = first_lines(file, context, _PROBE_ROWS)
    separator = find_separator(lines)
    rows = [split(line, separator) for line in lines]
    start = find_header(rows) if rows else 0
    body = [trimmed(row) for row in rows[start + 1 :]]
    if not body or not any(NUMBER.fullmatch(field) for row in body for field in row):
        raise InputError(
            f"{file.name} is text, but not a table of counts: it has no rows of numbers.",
            "Give a table with a header, or a sample sheet with the columns sample and path.",
        )
    header = trimmed(rows[start])
    widths = [len(row) for row in body]
    width = max(widths, key=lambda width: (widths.count(width), width == len(header)))
    body = [row for row in body if len(row) == width]
    if len(header) == width - 1:
        header = ["", *header]
    has_no_names = bool(header[0]) and all(map(NUMBER.fullmatch, header[1:]))
    if start and has_no_names and len(trimmed(rows[start - 1])) > 2:
        # What looked like a title is a header that lacks many names.
        start, header = start - 1, trimmed(rows[start - 1])
    if len(header) != width:
        # The reader names the first row that does not fit this header.
        return TableLayout(separator, start + 1, header[:1], header[1:], True)
    is_bare = has_no_names and NUMBER.fullmatch(header[0]) is not None
    n_labels = 0 if is_bare else _count_label_columns(header, body)
    if is_bare or _is_values(header[n_labels:], header[0]):
        numbered = [str(number) for number in range(width - n_labels)]
        return TableLayout(separator, start, [""] * n_labels, numbered, False)
    return TableLayout(separator, start + 1, header[:n_labels], header[n_labels:], True)


def _is_values(fields: list[str], corner: str) -> bool:
    """Numbers can be names, as Entrez IDs are, but then they are whole and all different."""
    if not corner or not all(map(NUMBER.fullmatch, fields)):
        return False
    return len(set(fields)) < len(fields) or not all(map(str.isdigit, fields))


def _count_label_columns(header: list[str], body: list[list[str]]) -> int:
    def is_text(column: int) -> bool:
        fields = [row[column] for row in body if row[column].lower() not in _MISSING]
        return sum(not NUMBER.fullmatch(field) for field in fields) > max(1, len(fields) / 2)

    if _is_values([row[0] for row in body], header[0]):
        return 0
    count = 1
    while count < len(header) - 1 and (is_text(count) or simplified(header[count]) in _ANNOTATIONS):
        count += 1
    return count


def is_count_table(file: File, context: Context) -> bool:
    """Whether a text file in a folder is a sample, rather than metadata or notes."""
    try:
        layout = find_layout(file, context)
    except InputError:
        return False
    if len(layout.columns) >= 100:
        return True
    rows = first_lines(file, context, _PROBE_ROWS)[layout.skipped :]
    fields = [trimmed(split(row, layout.separator))[len(layout.label_columns) :] for row in rows]
    numeric = sum(all(map(NUMBER.fullmatch, row)) for row in fields)
    is_wide = len(layout.columns) > 1
    return is_wide and numeric > len(rows) / 2 and not _NOT_COUNTS.search(file.basename)
