"""Delimited text as people save it: which separator it has, and where its header is."""

import csv
import re
from collections import Counter
from collections.abc import Generator
from contextlib import closing

from cellsne.errors import InputError
from cellsne.readers.dataset import Context
from cellsne.readers.io.files import File, reading
from cellsne.readers.text.decoding import read_chunks
from cellsne.readers.text.workbook import is_workbook, workbook_lines

# In order of preference. A space stands for any run of blanks.
_SEPARATORS = "\t;,|"
BLANKS = " "
PROBE_LINES = 40
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_BLANK_LINE = re.compile(r'[\s,;|"]*')
_SPACED_FIELD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')


def is_blank(line: str) -> bool:
    """Spreadsheets save an empty row as a row of separators."""
    return _BLANK_LINE.fullmatch(line) is not None


def split(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        return [bare or quoted.replace('""', '"') for quoted, bare in _SPACED_FIELD.findall(line)]
    fields = line.split(separator)
    if '"' in line:
        try:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            # A quote that never closes; the caller will find the row ragged or not numeric.
            return fields
    return [field.strip() for field in fields]


def table_chunks(
    file: File, context: Context, *, warn: bool = False, of_counts: bool = True
) -> Generator[bytes]:
    """Runs of whole lines of a text file or of a worksheet. `warn` is of a guessed encoding."""
    with reading(file.name):
        start = file.head(64)
    if is_workbook(start):
        return workbook_lines(file, context, context.settings.worksheet if of_counts else None)
    return read_chunks(file, context.settings.encoding, context.warn if warn else None)


def first_lines(
    file: File, context: Context, count: int, size: int = 2**22, *, of_counts: bool = True
) -> list[str]:
    """Up to `count` lines that are not blank; fewer, but at least a few, past `size` bytes."""
    lines: list[str] = []
    with closing(table_chunks(file, context, of_counts=of_counts)) as chunks:
        for line in (line for c in chunks for line in c.decode().removesuffix("\n").split("\n")):
            size -= len(line)
            if not is_blank(line):
                lines.append(line)
            if len(lines) == count or (size < 0 and len(lines) > 5):
                break
    return lines


def find_separator(lines: list[str]) -> str:
    """The one that gives the most lines an equal number of fields, and then the most fields."""
    lines = lines[:PROBE_LINES]

    def merit(separator: str) -> tuple[int, int]:
        widths = Counter(len(split(line, separator)) for line in lines if separator in line)
        widths.pop(1, None)
        # A header may be one field short.
        return max(((n + min(widths[w - 1], 1), w) for w, n in widths.items()), default=(0, 0))

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    # Decimal commas can outnumber the true separator, but they never occur in the header.
    if best == "," and any(merits[other][0] > merits[best][0] - 1 for other in "\t;"):
        best = max("\t;", key=merits.__getitem__)
    (lines_agreeing, width), spaced = merits[best], merit(BLANKS)
    # Names with a space in them must not make a sheet look spaced.
    is_spaced = spaced[0] > lines_agreeing and (spaced[1] > width or lines_agreeing < 2)
    return BLANKS if is_spaced else best


def trimmed(fields: list[str]) -> list[str]:
    """The fields, less the empty ones that trailing separators leave."""
    end = len(fields)
    while end and not fields[end - 1]:
        end -= 1
    return fields[:end]


def find_header(rows: list[list[str]]) -> int:
    """The first row that is not a title or a comment."""
    widths = Counter(len(trimmed(row)) for row in rows[1:] or rows)
    width = max(widths, key=lambda width: (widths[width], width))
    for number, row in enumerate(rows[:-1]):
        filled = len(trimmed(row))
        is_comment = row[0].startswith(("#", "!")) and filled not in (width - 1, width)
        # One field above a table of two is its header only if values follow at once.
        heads_pairs = width == 2 and NUMBER.fullmatch(trimmed(rows[number + 1])[-1])
        if not is_comment and (filled > max(1, width // 2) or heads_pairs or width == 1):
            return number
    return len(rows) - 1


def ragged(file: File, line: int, found: int, expected: int) -> InputError:
    return InputError(
        f"{file.name}, line {line}: the row has {found:,} fields where {expected:,} are expected.",
        "Mend that line. If it is the last, the file may be cut short: copy it again.",
    )
