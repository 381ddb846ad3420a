"""What the names of genes say: which are IDs, which are symbols, and which are the same."""

import re
from datetime import date, timedelta

import numpy as np
import pandas as pd

from cellsne.readers.names.spelling import look_up, r_spelling

_ID_COLUMNS = ("geneids", "geneid", "ensemblid", "ensemblids", "ensembl", "ensemblgeneid",
               "accession", "featureid", "id")  # fmt: skip
_SYMBOL_COLUMNS = ("genesymbols", "genesymbol", "symbol", "symbols", "genename", "genenames",
                   "geneshortname", "featurename", "hgncsymbol", "mgisymbol", "externalgenename",
                   "gene", "genes", "name")  # fmt: skip
STABLE_ID = re.compile(r"(ENS[A-Z]*[GT]\d{6,}|FBgn\d{7}|WBGene\d{8}|AT[1-5CM]G\d{5})(\.\d+)?")

_MONTH = "(mar|mär|mrz|sep|sept|oct|okt|dec|dez|nov|feb|apr)"
_DATE = re.compile(
    rf"\d{{1,2}}[-./ ]{{1,2}}{_MONTH}([-./ ]\d{{2,4}})?|(mar|sep|dec)-\d\d"
    r"|\d{4}-\d\d-\d\d( 00:00:00)?|\d{1,2}[/.]\d{1,2}[/.]\d{4}",
    re.IGNORECASE,
)


def simplified(name: object) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", str(name)).lower()


def find_column(frame: pd.DataFrame, names: tuple[str, ...]) -> pd.Series | None:
    """The first of these simplified names that the frame has, as text."""
    columns = {simplified(column): column for column in frame.columns}
    for name in names:
        if name in columns:
            column = frame[columns[name]].astype(object)
            is_text = pd.api.types.infer_dtype(column, skipna=False) == "string"
            return column if is_text else column.where(column.notna(), "").map(str)
    return None


def are_ids(names: pd.Index) -> bool:
    some = names[:: max(1, len(names) // 500)]
    return sum(bool(STABLE_ID.search(name)) for name in some) > 0.9 * len(some)


def gene_ids(var: pd.DataFrame) -> list[str] | None:
    """Stable IDs without their version, if the features have any that tell them apart."""
    column = find_column(var, _ID_COLUMNS)
    if column is not None and column.nunique() > 0.9 * len(var):
        names = column.tolist()
    elif are_ids(var.index):
        names = var.index.tolist()
    else:
        return None
    return list(map(without_version, names))


def without_version(name: str) -> str:
    return found[1] if (found := STABLE_ID.fullmatch(name)) else name


def loose_spelling(name: str) -> str:
    """A key that survives R, which turns HLA-A into HLA.A, and Seurat, which turns _ into -."""
    return r_spelling(without_version(name)).replace("_", ".")


def gene_symbols(var: pd.DataFrame) -> list[str]:
    """The names that people use: a column of symbols where there is one, else the index."""
    column = find_column(var, _SYMBOL_COLUMNS)
    if column is None:
        return var.index.tolist()
    return [
        symbol or name for symbol, name in zip(column.tolist(), var.index.tolist(), strict=True)
    ]


def turned_into_dates(var: pd.DataFrame) -> list[str]:
    """Names such as 1-Mar and 2-Sep, which a spreadsheet made of MARCH1 and SEPT2."""
    symbols = gene_symbols(var)
    # Among Entrez IDs, a number is a name.
    has_numbers = sum(map(str.isdigit, symbols)) > len(symbols) / 2
    return [n for n in symbols if _DATE.fullmatch(n) or (not has_numbers and _is_day_number(n))]


def _is_day_number(name: str) -> bool:
    """Whether a name is a spreadsheet's number for a day that a gene's symbol can spell."""
    if not re.fullmatch(r"[3-5]\d{4}(\.0+)?", name, re.ASCII):
        return False
    day = date(1899, 12, 30) + timedelta(float(name))
    return day.month in (2, 3, 4, 9, 10, 11, 12) and day.day <= 15


def make_unique(names: pd.Index) -> pd.Index:
    """Distinct names, as in AnnData: the first stays, and later ones get -1, -2 and so on."""
    if names.is_unique:
        return names
    unique, taken = names.tolist(), set(names)
    counts: dict[str, int] = {}
    for position in np.flatnonzero(names.duplicated()):
        name = unique[position]
        while unique[position] in taken:
            counts[name] = counts.get(name, 0) + 1
            unique[position] = f"{name}-{counts[name]}"
        taken.add(unique[position])
    return pd.Index(unique, dtype=object, name=names.name)


def match_genes(frames: list[pd.DataFrame]) -> tuple[str, list[pd.Index]]:
    """Keys under which equal genes meet: IDs where all have them and they agree, else names."""

    def unique(keys: list[str]) -> pd.Index:
        return make_unique(pd.Index(keys, dtype=object))

    def shared(keys: list[pd.Index]) -> int:
        return len(set(keys[0]).intersection(*keys[1:]))

    by_name = max(
        _spelled_alike([unique(var.index.tolist()) for var in frames]),
        _spelled_alike([unique(gene_symbols(var)) for var in frames]),
        key=shared,
    )
    by_id = [unique(ids) for var in frames if (ids := gene_ids(var)) is not None]
    # IDs of two kinds, Ensembl and Entrez say, share nothing though the names may.
    if len(by_id) == len(frames) and shared(by_id) > shared(by_name) / 2:
        return "ID", by_id
    return "name", by_name


def _spelled_alike(lists: list[pd.Index]) -> list[pd.Index]:
    """Each list with its genes spelled as the earlier lists have them.

    Case is kept, since it is all that tells a mouse's symbols from a human's.
    """
    known, respelled = lists[0], lists[:1]
    for own in lists[1:]:
        new = np.flatnonzero(~own.isin(known))
        if len(new):
            unmet, names = known[~known.isin(own)], own.to_numpy(object, copy=True)
            keys = list(map(loose_spelling, own[new]))
            at = look_up(list(map(loose_spelling, unmet)), keys)
            is_met = (at >= 0) & (look_up(keys, keys) >= 0)
            names[new[is_met]] = unmet[at[is_met]]
            known, own = known.append(own[new[~is_met]]), pd.Index(names, dtype=object)
        respelled.append(own)
    return respelled
