"""The files beside a Matrix Market file that name its cells and its features."""

import re
from itertools import zip_longest

import pandas as pd

from cellsne.errors import InputError
from cellsne.readers.dataset import Context, named
from cellsne.readers.io.files import File
from cellsne.readers.names.genes import STABLE_ID, are_ids, simplified
from cellsne.readers.names.orientation import is_a_name
from cellsne.readers.text.decoding import read_lines
from cellsne.readers.text.delimited import NUMBER, split, trimmed

_TEXT = r"\.(tsv|txt|csv)(\.(gz|bz2|xz))*$"
# The word that gives a file its role, and the order in which to try the roles.
_ROLES = {
    "symbols": r"genes\.names",
    "cells": r"barcodes?|cells?(?!_x_)(_?(names|ids|metadata))?|(?<=mat_)rows",
    "features": r"features?|(all_)?genes?(_?(names|ids))?|(?<=mat_)cols",
}
# Tables that name the cells or the features where no list does.
_STAND_INS = {
    "cells": r"meta_?(data)?|annot|obs|col_?data|pheno",
    "features": r"(?<![a-z])var|row_?data",
}
_BARCODE_COLUMNS = ("barcode", "barcodes", "cellbarcode", "cellid", "cell", "cellname", "bcwells")
_MATRIX_WORDS = re.compile(r"(?i)(\.mtx|\.txt|\.gz|\.bz2|\.xz)+$|matrix|counts?|umis?|dge")
_HEADER_WORDS = {
    "x", "barcode", "barcodes", "cell", "cells", "cellid", "bcwells", "gene", "genes", "geneid",
    "geneids", "genename", "feature", "features", "featureid", "id", "name", "symbol", "index",
}  # fmt: skip

Columns = list[list[str]]


def _role(file: File) -> tuple[str, str] | None:
    """What a file names, and the rest of its name, which it shares with its matrix."""
    stem, is_text = re.subn(_TEXT, "", file.basename, flags=re.IGNORECASE)
    for role, words in _ROLES.items() if is_text else ():
        if found := re.fullmatch(rf"(?i)(.*?)(?<![a-z])(?:{words})", stem):
            return role, _key(found[1])
    for role, words in _ROLES.items() if is_text else ():
        if found := re.fullmatch(rf"(?i)(.*?)(?:{words})([-_.].*)?", stem):
            return role, _key(found[1] + (found.groups()[-1] or ""))
    return None


def _key(name: str) -> str:
    return simplified(_MATRIX_WORDS.sub("", name))


def is_companion(file: File) -> bool:
    """Whether a file has one of the names that tools give to these lists."""
    return bool(re.search(r"(^|[_.])(barcodes|features)" + _TEXT + r"|^genes\.tsv", file.basename))


def companions(matrix: File, siblings: list[File]) -> dict[str, File]:
    """Those with the matrix's own prefix; else one that the folder's matrices share."""
    roles = [(file, *role) for file in siblings if file != matrix and (role := _role(file))]
    roles = [entry for entry in roles if not entry[0].basename.startswith(".")]
    others = {_key(f.basename) for f in siblings if ".mtx" in f.basename and f != matrix}
    found = {}
    for wanted in _ROLES:
        keyed = [(file, key) for file, role, key in roles if role == wanted]
        own = [file for file, key in keyed if key == _key(matrix.basename)]
        shared = [file for file, key in keyed if key not in others]
        if own or len(shared) == 1:
            # Cell Ranger's own names come before a table of metadata.
            found[wanted] = min(own or shared, key=lambda file: not is_companion(file))
    for wanted, words in _STAND_INS.items():
        texts = [f for f in siblings if re.search(_TEXT, f.basename) and f not in found.values()]
        tables = [
            f for f in texts if re.search(words, f.basename, re.IGNORECASE) and f.basename[0] != "."
        ]
        own = [
            f
            for f in tables
            if _key(re.sub(f"(?i){words}|{_TEXT}", "", f.basename)) == _key(matrix.basename)
        ]
        if wanted not in found and (own or (len(tables) == 1 and not others)):
            found[wanted] = (own or tables)[0]
    return found


def read_names(file: File, context: Context) -> Columns:
    lines = read_lines(file, context.settings.encoding, context.warn)
    rows = list(filter(str.strip, lines))
    if not rows:
        raise InputError(f"{file.name} is empty.", "Download or copy it again.")
    marks = "\t,;" if ".csv" in file.basename.lower() else "\t"
    if context.rules.repairs_name_lists and re.match(rf"{STABLE_ID.pattern}[,;]", rows[-1]):
        # A spreadsheet saved it, under its old name.
        marks = "\t,;"
    separator = next((mark for mark in marks if mark in rows[0] or mark in rows[-1]), None)
    if separator is None and re.match(rf"{STABLE_ID.pattern} \S+$", rows[-1]):
        separator = " "
    if separator is None:
        # A raw matrix has millions of barcodes, which are too many to split one by one.
        return [[row.strip(' "') for row in rows]]
    fields = (trimmed(split(row, separator)) or [""] for row in rows)
    return [list(column) for column in zip_longest(*fields, fillvalue="")]


def without_header(columns: Columns) -> tuple[list[str], Columns]:
    """Tools write no header, but R and pandas add one when people save these lists again."""
    first = [column[0] for column in columns]
    words = [simplified(field) for field in trimmed(first)]
    if not first[0] or words[0] in _HEADER_WORDS or words in (["0"], ["v1", "v2"]):
        return first, [column[1:] for column in columns]
    return [], columns


def may_have_header(columns: Columns) -> bool:
    """Whether the first line could be one. A list that is merely too long starts like the rest."""
    first = [column[0] for column in columns]
    return not any(is_a_name(field) or re.fullmatch(r"[-\d.]+", field) for field in first) and (
        len(columns) > 1 or bool(re.search(r"(?i)cell|gene|name|barcode|symbol|feature", first[0]))
    )


def split_header(columns: Columns, lines: int) -> tuple[list[str], Columns]:
    return [field for column in columns for field in column[:lines]], [c[lines:] for c in columns]


def barcodes_first(
    file: File, header: list[str], columns: Columns, context: Context
) -> tuple[list[str], Columns]:
    """A table of metadata may have its barcodes in any column."""
    if (
        len(columns) == 1
        or len(trimmed(header)) != len(columns)
        or re.search("[ACGT]{8}", columns[0][0])
    ):
        return header, columns
    distinct = [at for at, column in enumerate(columns) if len(set(column)) == len(column)]
    if (
        distinct[:1] == [0]
        and (simplified(header[0]) in _HEADER_WORDS or not header[0])
        and not columns[0][0].isdigit()
    ):
        return header, columns
    called = [at for at in range(len(columns)) if simplified(header[at]) in _BARCODE_COLUMNS]
    spelled = [at for at, column in enumerate(columns) if re.search("[ACGT]{8}", column[0])]
    texts = [at for at in distinct if not NUMBER.fullmatch(columns[at][0])]
    at = ([at for at in called + spelled if at in distinct] or called or spelled or texts or [0])[0]
    if at == 0 or _without_row_numbers(columns) is not columns:
        return header, columns
    context.note(f"{file.name}: the column {header[at]!r} names the cells, in the matrix's order.")
    order = [at, *(other for other in range(len(columns)) if other != at)]
    return [header[at] or "index" for at in order], [columns[at] for at in order]


def ids_first(file: File, header: list[str], columns: Columns, context: Context) -> Columns:
    """Cell Ranger has IDs and then symbols, but people save them the other way round too."""
    if len(columns) < 2 or _without_row_numbers(columns) is not columns:
        return columns
    first, second = (are_ids(pd.Index(column, dtype=object)) for column in columns[:2])
    is_headed = [simplified(name).endswith("id") for name in header[:2]] == [False, True]
    if first or not (second or (is_headed and header[0])):
        return columns
    context.note(f"{file.name}: the symbols come before the IDs.")
    return [columns[1], columns[0], *columns[2:]]


def _without_row_numbers(columns: Columns) -> Columns:
    if len(columns) != 2:
        return columns
    numbering = [str(number) for number in range(len(columns[0]) + 1)]
    return columns[1:] if columns[0] in (numbering[:-1], numbering[1:]) else columns


def cell_frame(header: list[str], columns: Columns) -> pd.DataFrame:
    barcodes, *others = _without_row_numbers(columns)
    # Aligned at the end, since a header may lack the barcodes' own name.
    pairs = zip(trimmed(header)[::-1], others[::-1], strict=False)
    return named(barcodes).assign(**dict(reversed(list(pairs))))


def feature_frame(file: File, columns: Columns, symbols: Columns | None) -> pd.DataFrame:
    """Indexed by symbol where there are symbols, with Scanpy's names for the columns."""
    columns = _without_row_numbers(columns)
    if symbols is not None and len(symbols[0]) == len(columns[0]):
        columns = [columns[0], symbols[0]]
    if len(columns) == 1:
        return named(columns[0])
    ids, names, *rest = columns
    var = named((name or id for id, name in zip(ids, names, strict=True)), gene_ids=ids)
    if rest and any(rest[0]):
        # A file cut within its last line would otherwise lose that gene to an unknown type.
        *others, last = rest[0]
        if last not in others and any(other.startswith(last) for other in others):
            raise InputError(f"{file.name} is truncated.", "Download or copy it again.")
        var["feature_types"] = rest[0]
    return var
