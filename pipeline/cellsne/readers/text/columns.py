"""Gives a type to a column of text from a sample sheet, a metadata table or a count table."""

import re
from collections.abc import Callable

import numpy as np

from cellsne.readers.dataset import Context
from cellsne.readers.text.delimited import NUMBER

_MISSING = {"", "NA", "N/A", "n/a", "NaN", "nan", "#N/A", "<NA>", "NULL", "None"}
# What a formula that failed leaves, in any language: #DIV/0!, #WERT!, #NAME?, #NV, ####, Err:502.
SPREADSHEET_ERROR = re.compile(r"#[^\s#]+[!?]|#N/?[AVD]|#{3,}|Err:\d+")
_TRUTH = {"true": True, "false": False}
# 001 is a label, and so is an ID with more digits than a number keeps.
_LABEL = re.compile(r"[-+]?0\d.*|\d{16,}|\+.*")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"-?\d{1,15}")
# Numbers whose thousands may be grouped, for each decimal mark.
_SPELLINGS = {
    point: re.compile(rf"-?([1-9]\d{{0,2}}([{group}'’\xa0\u202f ]\d{{3}})+|\d+)([{point}]\d+)?")
    for point, group in (".,", ",.")
}
_NUMBER_LIKE = re.compile(r"[<>~$€£]?\s*-?[\d.,]*\d\s*%?|-?Inf")

_DIGITS = r"-?+(?:0|[1-9][0-9]{0,14}+)"
_WHOLE_LINES = re.compile(rf"(?:{_DIGITS}\n)++")
_DECIMAL_LINES = re.compile(rf"(?:(?:{_DIGITS}(?:\.[0-9]++)?+(?:[eE][-+]?[0-9]++)?+|NA|NaN|)\n)++")


def typed(
    fields: list[str], separator: str, context: Context, where: Callable[[int], str]
) -> list[object]:
    """Numbers or truth values if every field is one or is missing; else the text, NA included.

    `where` names a field, by its position, for a warning.
    """
    present = set(fields) - _MISSING
    values = _values(present, separator)
    if values is None and context.rules.repairs_numbers:
        errors = set(filter(SPREADSHEET_ERROR.fullmatch, present))
        values = _values(present - errors, separator) or _ungrouped(present - errors)
        odd = errors if values else _odd_ones(present - errors)
        if odd:
            at = [number for number, field in enumerate(fields) if field in odd]
            more = f" (and {len(at) - 1:,} more)" if len(at) > 1 else ""
            outcome = (
                "which is a spreadsheet's error, and is taken as missing."
                if values
                else "which is not plainly a number, so the whole column is kept as text. If it "
                "should be numeric, write plain numbers and leave the missing ones empty."
            )
            context.warn(f"{where(at[0])} holds {fields[at[0]]!r}{more}, {outcome}")
    values = values or {field: field for field in fields if field}
    return [values.get(field) for field in fields]


def plain_numbers(fields: list[str], separator: str) -> np.ndarray | None:
    """What `typed` finds in a column of ordinary numbers, ten times as fast. Else None."""
    text = "\n".join(fields) + "\n"
    if text.count("\n") != len(fields):
        return None
    if _WHOLE_LINES.fullmatch(text):
        return np.array(fields, np.int64)
    # Beside semicolons, a point may group thousands.
    if separator == ";" or "." not in text or not _DECIMAL_LINES.fullmatch(text):
        return None
    if "\n\n" in f"\n{text}" or "NA" in text:
        fields = ["nan" if field in _MISSING else field for field in fields]
    return np.fromiter(map(float, fields), np.float64, len(fields))


def _values(fields: set[str], separator: str) -> dict[str, object] | None:
    if not fields:
        return None
    if all(field.lower() in _TRUTH for field in fields):
        return {field: _TRUTH[field.lower()] for field in fields}
    if all(map(_WHOLE.fullmatch, fields)) and not any(map(_LABEL.fullmatch, fields)):
        return {field: int(field) for field in fields}
    if _are_decimals(fields, separator):
        return {field: float(field.replace(",", ".")) for field in fields}
    return None


def _are_decimals(fields: set[str], separator: str) -> bool:
    if not all(NUMBER.fullmatch(field) and not _LABEL.fullmatch(field) for field in fields):
        return False
    commas, points = ([field for field in fields if mark in field] for mark in ",.")
    # Where every mark could group thousands, the text is kept rather than guessed at.
    doubtful = commas or (points if separator == ";" else [])
    return not (commas and points) and not (doubtful and all(map(_GROUPED.fullmatch, doubtful)))


def _ungrouped(fields: set[str]) -> dict[str, object] | None:
    """Numbers such as 1,250.5, if the column can be read in only one way."""
    if any(map(_LABEL.fullmatch, fields)):
        return None
    readings = [
        {field: float(re.sub(rf"[^-\d{point}]", "", field).replace(",", ".")) for field in fields}
        for point, spelling in _SPELLINGS.items()
        if all(map(spelling.fullmatch, fields))
    ]
    if not readings or readings[0] != readings[-1]:
        return None
    is_whole = all(value.is_integer() for value in readings[0].values())
    return {field: int(value) if is_whole else value for field, value in readings[0].items()}


def _odd_ones(fields: set[str]) -> set[str]:
    """The fields that keep a column of numbers from being numeric; none if it is one of labels."""
    if any(map(_LABEL.fullmatch, fields)):
        return set()
    numeric = set(filter(_NUMBER_LIKE.fullmatch, fields))
    if len(numeric) < 2 * len(fields - numeric):
        return set()
    unplain = {f for f in numeric if not NUMBER.fullmatch(f) or "," in f}
    return fields - numeric or unplain or set(filter(_GROUPED.fullmatch, numeric))
