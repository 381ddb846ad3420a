"""The layout of a count table, worked out from its first lines."""

import re
from dataclasses import dataclass, field

from cellsne.errors import InputError
from cellsne.readers.dataset import Context
from cellsne.readers.io.files import File
from cellsne.readers.names.genes import simplified
from cellsne.readers.names.orientation import gene_likeness, is_a_name
from cellsne.readers.names.vocabulary import is_annotation, may_be_annotation
from cellsne.readers.text.columns import SPREADSHEET_ERROR
from cellsne.readers.text.delimited import (
    NUMBER,
    find_header,
    find_separator,
    first_lines,
    split,
    trimmed,
)
from cellsne.settings.inputs import as_tuple

_PROBE_ROWS = 40
_MISSING = ("", "na", "nan", "null", "inf")
# Numeric columns that describe a gene, as featureCounts writes them.
_ANNOTATIONS = ("start", "end", "length", "entrezid", "entrezgeneid", "chr", "chromosome")
NOT_COUNTS = re.compile(r"(?i)meta|annot|cluster|summary|readme|sheet|tsne|umap")
# Tables of numbers that STAR, Rhapsody and the spatial platforms write beside their counts.
_BY_PRODUCT = re.compile(
    r"(?i)SJ\.out|_Stats\.|Sample_Tag_|positions|polygons|_tx_file|transcripts\."
)
# Annotations come before or after the counts, and within this many columns of the table's side.
_EDGE = 100
_LEAST_DESCRIBED = 20


@dataclass(frozen=True)
class TableLayout:
    separator: str
    # Lines that are not blank, above the first row of values.
    skipped: int
    # The names of the leading columns that hold text; the first holds the rows' names.
    label_columns: list[str]
    columns: list[str]
    has_header: bool
    # How many of the leading columns are plainly names; the others are annotations to be typed.
    n_names: int = 1
    # Columns of annotations after the last one of counts.
    trailing_columns: list[str] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.label_columns) + len(self.columns) + len(self.trailing_columns)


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
    if context.rules.finds_annotations:
        body = [row for row in body if not is_text_row(row[1:], 0.9)] or body
    n_labels = 0 if is_bare else _count_label_columns(header, body)
    is_gene = context.rules.finds_headerless_tables and has_no_names and is_a_name(header[0])
    if is_bare or is_gene or _is_values(header[n_labels:], header[0]):
        numbered = [str(number) for number in range(width - n_labels)]
        return TableLayout(separator, start, [""] * n_labels, numbered, False, n_labels)
    first, last = (
        _counts(header, body, n_labels, context)
        if context.rules.finds_annotations
        else (n_labels, width)
    )
    return TableLayout(
        separator, start + 1, header[:first], header[first:last], True, n_labels, header[last:]
    )


def is_text_row(fields: list[str], share: float) -> bool:
    """Whether over this share of the fields that are filled in hold text."""
    filled = [f for f in fields if f.lower() not in _MISSING and not SPREADSHEET_ERROR.fullmatch(f)]
    return sum(not NUMBER.fullmatch(field) for field in filled) > max(1, share * len(filled))


def _counts(
    header: list[str], body: list[list[str]], n_labels: int, context: Context
) -> tuple[int, int]:
    """The span of the columns of counts: within all text, and within what no gene is called."""
    given = as_tuple(context.settings.annotations)

    def depth(columns: range) -> int:
        found = 0
        for number, column in enumerate(columns[: min(_EDGE, len(columns) - 1)]):
            name = header[column]
            is_named = name in given if given else is_annotation(name)
            is_near = number <= (len(columns) - 1) / 2 or number == found
            if (is_named and all(may_be_annotation(header[c]) for c in columns[found:number])) or (
                is_near and is_text_row([row[column] for row in body], 0.5)
            ):
                found = number + 1
        return found

    first = n_labels + depth(range(n_labels, len(header)))
    return first, len(header) - depth(range(len(header) - 1, first - 1, -1))


def _is_values(fields: list[str], corner: str) -> bool:
    """Numbers can be names, as Entrez IDs are, but then they are whole and all different."""
    if not corner or not all(map(NUMBER.fullmatch, fields)):
        return False
    return len(set(fields)) < len(fields) or not all(map(str.isdigit, fields))


def _count_label_columns(header: list[str], body: list[list[str]]) -> int:
    def is_text(column: int) -> bool:
        return is_text_row([row[column] for row in body], 0.5)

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
    if context.rules.ranks_tool_outputs and _BY_PRODUCT.search(file.basename):
        return False
    if len(layout.columns) >= 100:
        return True
    rows = first_lines(file, context, _PROBE_ROWS)[layout.skipped :]
    fields = [trimmed(split(row, layout.separator))[len(layout.label_columns) :] for row in rows]
    fields = [row[: len(layout.columns)] for row in fields] if layout.trailing_columns else fields
    numeric = sum(all(map(NUMBER.fullmatch, row)) for row in fields)
    # With text rows and named annotations set aside, any table of metadata would pass for counts.
    is_described = len(layout.label_columns) > layout.n_names or layout.trailing_columns
    is_wide = len(layout.columns) > (
        _LEAST_DESCRIBED if is_described and gene_likeness(layout.columns) >= 0 else 1
    )
    return is_wide and numeric > len(rows) / 2 and not NOT_COUNTS.search(file.basename)
