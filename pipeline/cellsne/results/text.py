"""Tables as CSV files, in which a spreadsheet takes text for text."""

import io
import re
from pathlib import Path

import pandas as pd

# What a spreadsheet would run as a formula. A bare sign and a plain number are harmless.
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![0-9.]*\Z)")


def write_csv(table: pd.DataFrame, path: Path | io.BytesIO) -> None:
    """Writes a table as CSV that spreadsheets read as text, without the index."""
    table = table.copy()
    for name in table:
        if table[name].dtype.kind not in "biuf":
            table[name] = table[name].astype(object).map(as_text, na_action="ignore")
    table.rename(columns=as_text).to_csv(path, index=False, encoding="utf-8", lineterminator="\r\n")


def csv_bytes(table: pd.DataFrame) -> bytes:
    write_csv(table, file := io.BytesIO())
    return file.getvalue()


def as_text(label: object) -> str:
    text = str(label)
    return "'" + text if _FORMULA.match(text) else text
