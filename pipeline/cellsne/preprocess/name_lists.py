"""Files that list cells or genes, as people, R and spreadsheets write them."""

import re
from collections.abc import Callable
from itertools import zip_longest

from cellsne.readers.text.decoding import read_text
from cellsne.readers.text.delimited import BLANKS, is_blank, split

_HEADER = re.compile(
    r"x|v1|0|(cell|barcode|gene|symbol|feature)s?([\W_]?(id|name|symbol)s?)?", re.I
)


def read_names(path: str, is_known: Callable[[str], bool]) -> list[str]:
    """The first column that has a known name, without comments or a header."""
    lines = (line for line in read_text(path).splitlines() if not is_blank(line))
    rows = [[line] if is_known(line) else _fields(line, is_known) for line in lines]
    rows = [row for row in rows if is_known(row[0]) or not row[0].startswith("#")]
    columns = [list(filter(None, column)) for column in zip_longest(*rows)] or [[]]
    names = next((column for column in columns if any(map(is_known, column))), columns[0])
    has_header = names and not is_known(names[0]) and _HEADER.fullmatch(names[0])
    return names[1:] if has_header else names


def _fields(line: str, is_known: Callable[[str], bool]) -> list[str]:
    """A name may hold blanks, so they part only quoted fields, as R's `write.table` leaves them."""
    readings = [
        # An apostrophe is what keeps a spreadsheet from running a name as a formula.
        [each if is_known(each) else each.strip(" \"'") for each in split(line, separator)]
        for separator in ("\t", ";", ",", BLANKS)
        if separator != BLANKS or '" "' in line
    ]
    return max(readings, key=lambda fields: (any(map(is_known, fields)), len(fields) > 1))
