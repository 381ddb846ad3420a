"""Long tables, with a line for each gene in each cell, as UMI-tools and BD Rhapsody write."""

from dataclasses import dataclass

import numpy as np

from cellsne.readers import limits
from cellsne.readers.contract import Format, Found, Probe
from cellsne.readers.dataset import Context, Dataset, named
from cellsne.readers.formats.table_layout import NOT_COUNTS
from cellsne.readers.matrices.spill import Spill
from cellsne.readers.names.genes import simplified
from cellsne.readers.names.orientation import gene_likeness, rows_are_genes
from cellsne.readers.samples.sheet import SAMPLE_COLUMNS, position
from cellsne.readers.source import spans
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

_CELLS = (
    "cell",
    "cellindex",
    "cellid",
    "cellname",
    "barcode",
    "cellbarcode",
    "cb",
    "bc",
    "cells",
    "well",
)
_GENES = (
    "gene",
    "geneid",
    "genename",
    "genesymbol",
    "symbol",
    "feature",
    "featureid",
    "featurename",
    "bioproduct",
    "genes",
)
# Molecules come before reads.
_COUNTS = (
    "rsecadjustedmolecules",
    "umi",
    "umis",
    "umicount",
    "umicounts",
    "numi",
    "molecules",
    "count",
    "counts",
    "midcount",
    "n",
    "value",
    "expression",
    "reads",
    "readcount",
)
_WIDEST = 12


@dataclass(frozen=True)
class _Layout:
    separator: str
    skipped: int
    header: list[str]
    cell: int
    gene: int
    count: int
    sample: int | None


def _layout(lines: list[str]) -> _Layout | None:
    if len(lines) < 3 or len(lines[-1]) > 2**12:
        return None
    separator = find_separator(lines)
    rows = [trimmed(split(line, separator)) for line in lines]
    start = find_header(rows)
    first, width = rows[start], len(rows[-1])
    body = [row for row in rows[start + 1 :] if len(row) == width]
    if not (body and 3 <= width <= _WIDEST and len(first) in (width - 1, width)):
        return None
    header = [""] * (width - len(first)) + first
    columns = [list(column) for column in zip(*body, strict=True)]
    numeric = [
        at for at in range(width) if np.mean([bool(NUMBER.fullmatch(f)) for f in columns[at]]) > 0.9
    ]
    cell, gene, count = (position(header, names) for names in (_CELLS, _GENES, _COUNTS))
    if cell is not None and gene is not None:
        rest = [at for at in numeric if at not in (cell, gene) and header[at]]
        count = rest[0] if count is None and len(rest) == 1 else count
        if count not in numeric or count is None:
            return None
        return _Layout(
            separator, start + 1, header, cell, gene, count, position(header, SAMPLE_COLUMNS)
        )
    # With other names or none: two columns of text, and then the counts.
    if width != 3 + (not simplified(header[0]) and width == 4) or [at for at in numeric if at] != [
        width - 1
    ]:
        return None
    left, right = columns[-3:-1]
    repeats = min(len(set(left)), len(set(right))) < 0.8 * len(body)
    is_first = rows_are_genes("", left, right)
    has_barcodes = min(gene_likeness(left), gene_likeness(right)) < 0
    # A gene's ID and its type repeat as well, but never with the ID among them twice.
    is_crossed = max(len(set(left)), len(set(right))) < len(body) or (
        repeats and len(set(left)) < len(body)
    )
    if is_first is None or not (has_barcodes or is_crossed):
        return None
    gene, cell = (width - 3, width - 2) if is_first else (width - 2, width - 3)
    has_header = not NUMBER.fullmatch(header[-1])
    header = header if has_header else [f"column {at + 1}" for at in range(width)]
    return _Layout(separator, start + has_header, header, cell, gene, width - 1, None)


def _read(found: Found, context: Context) -> Dataset:
    file = found.file
    layout = _layout(first_lines(file, context, PROBE_LINES))
    assert layout is not None
    spill, entries = Spill(context.new_file()), 0
    cells: dict[object, int] = {}
    genes: dict[object, int] = {}
    for run in read_fields(file, context, layout.separator, layout.skipped, len(layout.header)):
        keys: list = run.columns[layout.cell]
        if layout.sample is not None:
            keys = list(zip(keys, run.columns[layout.sample], strict=True))
        values = numbers(file, run, layout.count)
        spill.add(_numbered(keys, cells), _numbered(run.columns[layout.gene], genes), values)
        entries += len(values)
    limits.check_shape(file.name, len(cells), len(genes))
    matrix = spill.finish(len(cells), len(genes))
    used = [layout.header[at] for at in (layout.cell, layout.gene, layout.count)]
    context.note(
        f"{file.name} is a long table: cells are in {used[0]!r}, genes in {used[1]!r} and "
        f"counts in {used[2]!r}."
    )
    if repeated := entries - sum(len(matrix.rows(*span).data) for span in spans(len(cells))):
        context.warn(
            f"{file.name}: {repeated:,} lines repeat a cell and a gene, and were added up."
        )
    obs = named(cells)
    if layout.sample is not None:
        barcodes, samples = zip(*cells, strict=True)  # type: ignore[call-overload]
        is_unique = len(set(barcodes)) == len(cells)
        obs = named(
            barcodes if is_unique else map("{}-{}".format, barcodes, samples), sample=list(samples)
        )
    return Dataset(file.name, "long table", matrix, obs, named(genes))


def _numbered(names: list, known: dict[object, int]) -> np.ndarray:
    """Each name's number, in order of first appearance."""
    for name in dict.fromkeys(names):
        known.setdefault(name, len(known))
    return np.fromiter(map(known.__getitem__, names), np.int32, len(names))


def _recognizes(probe: Probe) -> bool:
    return _layout(probe.lines) is not None


LONG_TABLE = Format(
    "a long table",
    _recognizes,
    _read,
    suffixes=("st",),
    cost=5,
    tier=3,
    is_table=True,
    is_sample=lambda file, _: not NOT_COUNTS.search(file.basename),
)
