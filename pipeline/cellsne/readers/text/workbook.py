"""Excel workbooks as tab-separated text, so that they read like any other table."""

import io
import re
import warnings
import zipfile
from collections.abc import Generator
from contextlib import ExitStack, closing
from typing import IO, Any

from cellsne.readers import limits
from cellsne.readers.dataset import Context, listed, no_such
from cellsne.readers.io.files import File, reading

# A zip archive whose first member is one of an Office document's.
_START = re.compile(rb"(?s)PK\x03\x04.{26}(\[Content_Types\]\.xml|_rels/|docProps/|xl/)")


def is_workbook(start: bytes) -> bool:
    return _START.match(start) is not None


def workbook_lines(file: File, context: Context, worksheet: str | None) -> Generator[bytes]:
    """Each row of the named worksheet, or else of the largest. Formulas give their last value."""
    from openpyxl import load_workbook

    with reading(file.name), ExitStack() as stack:
        stored: IO[bytes] = stack.enter_context(file.open())
        if file.is_compressed():
            stored = io.BytesIO(stack.enter_context(file.stream()).read())
        unpacked = sum(member.file_size for member in zipfile.ZipFile(stored).infolist())
        limits.check_expansion(file.name, file.size(), unpacked)
        with warnings.catch_warnings():
            # About styles and extensions, which hold no values.
            warnings.simplefilter("ignore", UserWarning)
            book = stack.enter_context(
                closing(load_workbook(stored, read_only=True, data_only=True))
            )
        sheet = _choose(file, book.worksheets, worksheet, context)
        width = sheet.max_column or 0
        # Some programs declare too few rows, and the library would stop there.
        sheet.reset_dimensions()
        for row in sheet.iter_rows(values_only=True):
            width = max(width, len(row))
            yield ("\t".join(map(_field, row)) + "\t" * (width - max(len(row), 1)) + "\n").encode()


def _choose(file: File, sheets: list[Any], wanted: str | None, context: Context) -> Any:
    by_name = {sheet.title: sheet for sheet in sheets}
    if wanted is not None:
        if wanted not in by_name:
            raise no_such(file.name, "worksheet", wanted, "--worksheet", by_name)
        return by_name[wanted]
    sizes = {name: (s.max_row or 1) * (s.max_column or 1) for name, s in by_name.items()}
    # Of counts and their normalised copy, which are of one size, the counts.
    largest = [name for name, size in sizes.items() if size >= 0.9 * max(sizes.values())]
    chosen = min(largest, key=lambda name: not re.search(r"(?i)raw|umi|^counts?$", name))
    if others := [name for name in by_name if name != chosen and sizes[name] > 1]:
        context.note(
            f"{file.name}: read the worksheet {chosen!r}, and not {listed(others)}. "
            "--worksheet chooses that of the counts."
        )
    return by_name[chosen]


def _field(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = re.sub(r"[\t\r\n]", " ", value)
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
