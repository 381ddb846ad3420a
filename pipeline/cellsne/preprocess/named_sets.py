"""Named lists of genes: from a GMT file, from a table, or as the terms NAME=GENE,GENE."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cellsne.errors import InputError, warn
from cellsne.readers.dataset import listed
from cellsne.readers.io.files import File, reading
from cellsne.readers.names.gene_names import GeneNames
from cellsne.readers.opening import scratch_context
from cellsne.readers.samples.sheet import position
from cellsne.readers.text.decoding import read_text
from cellsne.readers.text.records import read_records
from cellsne.settings.inputs import InputSettings

NamedSets = dict[str, list[str]]

_NAME = ("name", "celltype", "cellname", "type", "label", "set", "geneset", "group", "cluster")
_GENE = (
    "symbol",
    "genesymbol",
    "officialgenesymbol",
    "gene",
    "genes",
    "marker",
    "markers",
    "names",
)
_BETWEEN_GENES = re.compile(r"[,;\s]+")


def as_terms(sets: Mapping[Any, Any]) -> tuple[str, ...]:
    """The form in which a setting holds the lists, so that a run needs no file to keep them."""
    return tuple(
        f"{name}={genes if isinstance(genes, str) else ','.join(map(str, genes))}"
        for name, genes in sets.items()
    )


def from_terms(terms: Iterable[str]) -> NamedSets:
    """Terms of one name are joined."""
    pairs = (term.rpartition("=") for term in terms)
    return _gathered((name, genes.split(",")) for name, _, genes in pairs)


def read_sets(path: str) -> NamedSets:
    """A GMT file, or a table with the columns name,gene. A field may hold several genes."""
    file = File.at(path)
    with reading(file.name):
        if file.head(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{file.name} is a workbook, not a text table.", "Save it as CSV.")
        rows = [line.split("\t") for line in read_text(path).splitlines() if line.strip()]
        has_gmt_rows = rows and min(map(len, rows)) > 2 and position(rows[0], _GENE) is None
        if re.search(r"\.gmt(\.\w+)?$", file.name, re.I) or has_gmt_rows:
            sets = _gathered((row[0], row[2:]) for row in rows)
        else:
            sets = _read_table(file)
    if not sets:
        raise InputError(
            f"{file.name} has no list of genes.",
            "A line of a GMT file has a name, a description and the genes, with tabs between them.",
        )
    return sets


def _read_table(file: File) -> NamedSets:
    def is_header(row: list[str]) -> bool:
        return position(row, _GENE) is not None

    with scratch_context(InputSettings()) as context:
        table = read_records(file, context, is_header, lambda rows: len(rows[0]) == 2)
    for warning in context.warnings:
        warn(warning)
    name_at, gene_at = position(table.header, _NAME), position(table.header, _GENE)
    if len(table.header) == 2:
        name_at, gene_at = (1, 0) if gene_at == 0 else (0, 1)
    if name_at is None or gene_at is None:
        raise InputError(
            f"{file.name} has the columns {listed(table.header)}.",
            "Give a table with the columns name,gene, or a GMT file.",
        )
    genes = map(_BETWEEN_GENES.split, table.column(gene_at))
    return _gathered(zip(table.column(name_at), genes, strict=True))


def _gathered(rows: Iterable[tuple[str, Iterable[str]]]) -> NamedSets:
    sets: NamedSets = {}
    for name, genes in rows:
        sets.setdefault(name.strip(), []).extend(filter(None, map(str.strip, genes)))
    return {name: list(dict.fromkeys(genes)) for name, genes in sets.items() if name and genes}


def find_sets(sets: NamedSets, genes: GeneNames) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each list's genes as places, which may be none, and the names that match no gene."""
    found = {name: genes.find(names) for name, names in sets.items()}
    unknown = (np.array(sets[name], object)[places < 0] for name, places in found.items())
    missing = list(dict.fromkeys(gene for some in unknown for gene in some))
    return {name: np.unique(places[places >= 0]) for name, places in found.items()}, missing
