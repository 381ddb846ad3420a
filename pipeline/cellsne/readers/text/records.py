"""Tables with a header and fields of any kind: sample sheets, cell metadata and names."""

import csv
import io
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

from cellsne.errors import InputError
from cellsne.readers.dataset import Context
from cellsne.readers.io.files import File
from cellsne.readers.text.delimited import (
    BLANKS,
    PROBE_LINES,
    find_header,
    find_separator,
    first_lines,
    ragged,
    split,
    table_chunks,
    trimmed,
)

Rows = list[list[str]]
# No text holds it.
_BETWEEN_FIELDS = "\0"
_FIELDS_AT_ONCE = 2**15


@dataclass(frozen=True)
class Records:
    """A table as text. A header that was one field short starts with an empty name."""

    header: list[str]
    # For each column, runs of its fields joined. A string for each field takes ten times as much.
    packed: list[list[str]]
    lines: list[int]
    separator: str
    # If not, every name in `header` is empty.
    has_header: bool = True

    def where(self, name: str, column: int) -> Callable[[int], str]:
        """Names the field of a row, for a message."""
        return lambda row: f"{name}, line {self.lines[row]}: the column {self.header[column]!r}"

    def column(self, number: int, count: int | None = None) -> list[str]:
        """The fields of a column, or its first `count`."""
        fields = chain.from_iterable(run.split(_BETWEEN_FIELDS) for run in self.packed[number])
        return list(map(str.strip, islice(fields, count)))

    @cached_property
    def rows(self) -> Rows:
        return [list(row) for row in zip(*map(self.column, range(len(self.header))), strict=True)]


def read_records(
    file: File,
    context: Context,
    is_header: Callable[[list[str]], bool],
    lacks_header: Callable[[Rows], bool] = lambda rows: False,
) -> Records:
    """`is_header` knows the header by its names, if it can. `lacks_header` sees the first rows."""
    separator = find_separator(first_lines(file, context, PROBE_LINES, of_counts=False))
    with closing(table_chunks(file, context, warn=True, of_counts=False)) as chunks:
        numbered = _numbered_rows(file, chunks, separator)
        head = [(line, list(map(str.strip, row))) for line, row in islice(numbered, PROBE_LINES)]
        probe = [row for _, row in head]
        start = find_header(probe) if probe else 0
        rows = enumerate(probe[: start + 3])
        known = next((n for n, row in rows if len(trimmed(row)) > 1 and is_header(row)), None)
        if known is None and probe and lacks_header(probe[start:]):
            # A row whose last fields are empty can look like a title.
            while start and lacks_header(probe[start - 1 :]):
                start -= 1
            width = min(map(len, probe[start:]))
            packed, lines = _pack(file, chain(head[start:], numbered), width, width)
            while _is_empty(packed[-1]):
                packed.pop()
            return Records([""] * len(packed), packed, lines, separator, has_header=False)
        start = start if known is None else known
        if len(probe) < start + 2:
            raise InputError(f"{file.name} has no rows below a header.", "Fill in the table.")
        header = trimmed(probe[start])
        # R leaves the column of row names out of the header.
        has_spare = all(len(row) > len(probe[start]) for row in probe[start + 1 :])
        body = chain(head[start + 1 :], numbered)
        packed, lines = _pack(file, body, len(header), len(header) + has_spare)
    return Records([""] * (len(packed) - len(header)) + header, packed, lines, separator)


def _pack(
    file: File, numbered: Iterator[tuple[int, list[str]]], least: int, most: int
) -> tuple[list[list[str]], list[int]]:
    """The packed columns and each row's line. Columns past `least` are kept if they hold text."""
    packed: list[list[str]] = [[] for _ in range(most)]
    lines: list[int] = []
    short = None
    while run := list(islice(numbered, max(1, _FIELDS_AT_ONCE // most))):
        for line, row in run:
            if len(row) < least or "".join(row[most:]).strip():
                raise ragged(file, line, len(row), most)
            if len(row) < most:
                short = short or line
                row.append("")
            lines.append(line)
        for runs, fields in zip(packed, zip(*(row for _, row in run), strict=False), strict=False):
            runs.append(_BETWEEN_FIELDS.join(fields))
    if most > least and _is_empty(packed[-1]):
        packed.pop()
    elif short:
        raise ragged(file, short, least, most)
    return packed, lines


def _is_empty(column: list[str]) -> bool:
    return not any(run.replace(_BETWEEN_FIELDS, "").strip() for run in column)


def _numbered_rows(
    file: File, chunks: Iterator[bytes], separator: str
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, whose fields may still have blanks around them."""
    lines = (line for chunk in chunks for line in io.StringIO(_text(file, chunk)))
    if separator == BLANKS:
        rows = enumerate((split(line, separator) for line in lines), 1)
        yield from ((number, row) for number, row in rows if any(row))
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        yield from ((reader.line_num, row) for row in reader if any(map(str.strip, row)))
    except csv.Error as error:
        raise InputError(
            f"{file.name}, line {reader.line_num:,}: {error}.",
            "Look for a quote that never closes.",
        ) from None


def _text(file: File, chunk: bytes) -> str:
    if _BETWEEN_FIELDS in (text := chunk.decode()):
        raise InputError(f"{file.name} holds zero bytes, which no text has.", "Copy it again.")
    return text
