"""Files that each hold one cell, as HTSeq, STAR, featureCounts, RSEM, kallisto and Salmon write."""

import re
from dataclasses import dataclass

import numpy as np

from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.contract import Format, Found, Probe
from cellsne.readers.dataset import Context, Dataset, listed, named, no_such
from cellsne.readers.formats.table_layout import NOT_COUNTS
from cellsne.readers.io.files import File
from cellsne.readers.matrices.spill import Spill
from cellsne.readers.names.genes import make_unique, simplified
from cellsne.readers.names.orientation import gene_likeness
from cellsne.readers.names.vocabulary import UNASSIGNED, is_annotation
from cellsne.readers.text.delimited import (
    NUMBER,
    PROBE_LINES,
    find_header,
    find_separator,
    first_lines,
    split,
    trimmed,
)
from cellsne.readers.text.fields import numbers, read_fields

# The columns of STAR's ReadsPerGene.out.tab, by the strand of read 1 that they count.
_STRANDS = ("unstranded", "forward", "reverse")
# A stranded library has nearly all its reads on one strand; an unstranded one has half.
_STRANDED = 0.8
_ESTIMATES = ("expectedcount", "estcounts", "numreads")
_POSITIONS = ("start", "end", "chr")
_LEAST_SHARED = 0.1


@dataclass(frozen=True)
class _Layout:
    separator: str
    skipped: int
    width: int
    # The columns of counts: one, or STAR's three.
    counts: tuple[int, ...]
    # The header of the counts, if other columns of numbers were passed over for them.
    chosen: str | None = None


def _layout(lines: list[str]) -> _Layout | None:
    if len(lines) < 3 or len(lines[-1]) > 2**16:
        return None
    separator = find_separator(lines)
    rows = [trimmed(split(line, separator)) for line in lines]
    if rows[0][:1] == ["N_unmapped"] and len(rows[0]) == 4:
        return _Layout(separator, 0, 4, (1, 2, 3))
    start = find_header(rows)
    first, body = rows[start], rows[start + 1 :]
    if not body or len({len(row) for row in body}) > 1 or not 2 <= (width := len(body[0])) <= 16:
        return None
    if len(first) not in (width - 1, width):
        return None
    has_header = len(first) < width or not NUMBER.fullmatch(first[-1])
    header = [""] * (width - len(first)) + first if has_header else [""] * width
    names = [simplified(name) for name in header]
    numeric = [
        column
        for column in range(1, width)
        if all(NUMBER.fullmatch(row[column]) for row in body)
        and (names[column] in _ESTIMATES or not _describes_genes(names[column]))
    ]
    estimates = [column for column in numeric if names[column] in _ESTIMATES]
    genes = [row[0] for row in body]
    if (
        len(estimates or numeric) != 1
        or gene_likeness(genes) < 0
        or len(set(genes)) < 0.8 * len(genes)
    ):
        return None
    # One column of numbers beside barcodes is a long table, and beside gaps a faulty wide one.
    others = set(range(1, width)) - set(numeric)
    if any(gene_likeness([row[column] for row in body]) < 0 for column in others):
        return None
    if not estimates and (
        numeric != [width - 1] or any(_is_partly_numeric(body, names, c) for c in others)
    ):
        return None
    chosen = header[estimates[0]] if estimates else None
    return _Layout(separator, start + has_header, width, tuple(estimates or numeric), chosen)


def _describes_genes(name: str) -> bool:
    return is_annotation(name) or name in _POSITIONS


def _is_partly_numeric(body: list[list[str]], names: list[str], column: int) -> bool:
    is_known = _describes_genes(names[column])
    return not is_known and sum(bool(NUMBER.fullmatch(row[column])) for row in body) > len(body) / 4


def _recognizes(probe: Probe) -> bool:
    return probe.context.settings.cells_in != "rows" and _layout(probe.lines) is not None


def _is_sample(file: File, context: Context) -> bool:
    return not (
        NOT_COUNTS.search(file.basename) or re.search(r"(?i)length|isoforms\.", file.basename)
    )


def _read(found: Found, context: Context) -> Dataset:
    """`companions` are all the cells' files, by name. A gene that a file lacks counts as zero."""
    files = found.companions or {found.name: found.file}
    name = found.file.name + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")
    columns: dict[str, int] = {}
    spills: list[Spill] = []
    totals, is_ragged = np.zeros(len(_STRANDS)), False
    for cell, file in enumerate(files.values()):
        layout, genes, counts = _read_cell(file, context)
        spills = spills or [Spill(context.new_file()) for _ in counts]
        known = len(columns)
        places = np.array([columns.setdefault(gene, len(columns)) for gene in genes], np.int32)
        is_stranger = (
            cell and min(known, len(genes)) > 100 and (places < known).mean() < _LEAST_SHARED / 2
        )
        if len(counts) != len(spills) or is_stranger:
            raise InputError(
                f"{file.name} does not have the genes or the columns of {found.file.name}.",
                "Each file is taken as one cell. Move any other table out of their folder.",
            )
        is_ragged |= bool(cell) and not known == len(genes) == len(columns)
        assigned = (
            np.array([not UNASSIGNED.fullmatch(gene) for gene in genes])
            if len(counts) > 1
            else False
        )
        for strand, (spill, values) in enumerate(zip(spills, counts, strict=True)):
            filled = np.flatnonzero(values)
            spill.add(np.full(len(filled), cell), places[filled], values[filled])
            totals[strand] += (values * assigned).sum()
    limits.check_shape(name, len(files), len(columns))
    context.note(
        f"{name}: each file is one cell, named after it."
        + (f" Its counts are the column {layout.chosen}." if layout.chosen else "")
        + (" A gene that a file does not list counts as zero." if is_ragged else "")
    )
    strand = _choose_strand(name, totals, context) if len(spills) > 1 else 0
    if len(spills) == 1 and context.settings.layer not in (None, "X"):
        raise no_such(name, "layer", str(context.settings.layer), "--layer", [])
    matrix = spills[strand].finish(len(files), len(columns))
    format = "STAR gene counts" if len(spills) > 1 else "one cell a file"
    return Dataset(name, format, matrix, named(files), named(columns))


def _read_cell(file: File, context: Context) -> tuple[_Layout, list[str], list[np.ndarray]]:
    layout = _layout(first_lines(file, context, PROBE_LINES))
    assert layout is not None
    pieces = list(read_fields(file, context, layout.separator, layout.skipped, layout.width))
    genes = named(gene for piece in pieces for gene in piece.columns[0]).index
    counts = [
        np.concatenate([numbers(file, piece, at) for piece in pieces]) for at in layout.counts
    ]
    if not genes.is_unique:
        context.warn(
            f"Some gene names are repeated ({listed(genes[genes.duplicated()].unique(), 5)}). They "
            f"were made unique with -1, -2 and so on."
        )
    return layout, make_unique(genes).tolist(), counts


def _choose_strand(name: str, totals: np.ndarray, context: Context) -> int:
    if (layer := context.settings.layer) not in (None, "X"):
        if layer not in _STRANDS:
            raise no_such(name, "layer", str(layer), "--layer", _STRANDS)
        return _STRANDS.index(layer)
    forward = totals[1] / totals[1:].sum() if totals[1:].any() else 0.5
    strand = 1 if forward > _STRANDED else 2 if forward < 1 - _STRANDED else 0
    context.note(
        f"{name}: {forward:.0%} of STAR's stranded counts are on the forward strand, so its "
        f"{_STRANDS[strand]} column is read. --layer chooses among {listed(_STRANDS)}."
    )
    return strand


CELL_FILES = Format(
    "one cell a file",
    _recognizes,
    _read,
    suffixes=("sf", "results", "count", "counts", "cnt", "htseq"),
    cost=6,
    tier=2,
    is_table=True,
    is_sample=_is_sample,
    is_one_cell=True,
    has_layers=True,
)
