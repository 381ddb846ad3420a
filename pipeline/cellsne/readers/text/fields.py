"""Narrow tables with many lines, read as columns of text, a run of lines at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cellsne.errors import InputError
from cellsne.readers.dataset import Context
from cellsne.readers.io.files import File
from cellsne.readers.text.delimited import (
    BLANKS,
    NUMBER,
    is_blank,
    ragged,
    split,
    table_chunks,
    trimmed,
)

_RUN_LINES = 2**17


class Fields(NamedTuple):
    columns: list[list[str]]
    lines: range | list[int]


def read_fields(
    file: File, context: Context, separator: str, skipped: int, width: int
) -> Iterator[Fields]:
    """The rows below `skipped` lines that are not blank."""
    first = 1
    for chunk in table_chunks(file, context, warn=True):
        every = chunk.decode().removesuffix("\n").split("\n")
        at = 0
        while skipped and at < len(every):
            skipped -= not is_blank(every[at])
            at += 1
        for start in range(at, len(every), _RUN_LINES):
            yield _split_run(
                file, every[start : start + _RUN_LINES], first + start, separator, width
            )
        first += len(every)


def _split_run(file: File, lines: list[str], first: int, separator: str, width: int) -> Fields:
    text = separator.join(lines)
    is_plain = (
        separator != BLANKS and '"' not in text and " " not in text and separator * 2 not in text
    )
    if is_plain and all(line.count(separator) == width - 1 for line in lines):
        fields = text.split(separator)
        return Fields([fields[at::width] for at in range(width)], range(first, first + len(lines)))
    rows = {n: split(line, separator) for n, line in enumerate(lines, first) if not is_blank(line)}
    for number, row in rows.items():
        if len(row) < width or len(trimmed(row)) > width:
            raise ragged(file, number, len(trimmed(row)), width)
    return Fields([[row[at] for row in rows.values()] for at in range(width)], list(rows))


def numbers(file: File, fields: Fields, column: int) -> np.ndarray:
    """One column as numbers. A comma is decimal only where it cannot group thousands."""
    texts = fields.columns[column]
    values = {}
    for text in set(texts):
        whole, comma, decimals = text.partition(",")
        if NUMBER.fullmatch(text) and not (comma and len(decimals) == 3 and whole.strip("0")):
            values[text] = float(text.replace(",", "."))
    try:
        return np.fromiter(map(values.__getitem__, texts), np.float64, len(texts))
    except KeyError as error:
        [text] = error.args
        raise InputError(
            f"{file.name}, line {fields.lines[texts.index(text)]}: {text[:40]!r} is not a plain "
            f"number.",
            "Put a plain number in every field: 0 where nothing was counted, and no grouped "
            "digits.",
        ) from None
