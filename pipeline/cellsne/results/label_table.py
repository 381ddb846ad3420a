"""A table of names, saved by the report or typed by hand, as names for a run's cells."""

import json
import logging
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from cellsne.core.groups import FINE_CLUSTER, TSNE_CLUSTER, Groups
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.readers.dataset import listed
from cellsne.readers.io.files import File, reading
from cellsne.readers.names.cells import CellNames
from cellsne.readers.names.spelling import AMBIGUOUS
from cellsne.readers.opening import scratch_context
from cellsne.readers.samples.metadata import starts_with_a_cell
from cellsne.readers.samples.sheet import SAMPLE_COLUMNS, position
from cellsne.readers.text.records import Records, Rows, read_records
from cellsne.results.labels import read_labels
from cellsne.settings.inputs import InputSettings
from cellsne.stages.columns import added_columns, result_obs
from cellsne.stages.parts import grouping

_CELL = ("cell", "cells", "barcode", "barcodes", "cellbarcode", "cellid", "cellname", "obsnames")
_CLUSTER = ("cluster", "clusters", "cellsnecluster", "tsnecluster", "clusterid", "clusternumber")
_FINE = ("cellsneclusterfine", "finecluster", "clusterfine")
_NAME = ("name", "names", "cellsnelabel", "label", "labels", "celltype", "annotation")
# "3", a spreadsheet's "3.0", "03" or "3.00E+00", "cluster 3", and the legend's "3: CD3D IL7R".
_CLUSTER_NUMBER = re.compile(r"(?:cluster\s*)?(\d+(?:[.,]\d*)?(?:e\+?\d\d?)?)(?::.*)?", re.I)
# Runs of spaces and control characters. A terminal would obey the latter.
_BLANKS = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")
# What exports put before text that a spreadsheet would run as a formula.
_FORMULA_GUARD = re.compile(r"^'(?=[=+@-])")
_LAYOUTS = "Give it a header, and the columns cluster,name or cell,name."

_log = logging.getLogger("cellsne")


def clusters_of(run: StoredRun) -> pd.Categorical:
    run.require("quality")
    return added_columns(run)[TSNE_CLUSTER]


def clustering_key(clusters: pd.Categorical) -> str:
    return grouping.clustering_key(clusters.codes)


def read_label_table(run: StoredRun, path: "str | os.PathLike[str]") -> dict[str, str]:
    """The name of each cell that the table speaks of; "" takes a name away.

    A cell's own row wins over that of its cluster.
    """
    file = File.at(path)
    cells = CellNames(run.source.obs())
    table = _read(file, cells)
    cell_at, cluster_at, name_at = (
        position(table.header, n) for n in (_CELL, _FINE + _CLUSTER, _NAME)
    )
    if cell_at is None and not table.header[0]:
        cell_at = 0
    if name_at is None or (cell_at is None and cluster_at is None):
        raise InputError(f"{file.name} has the columns {listed(table.header)}.", _LAYOUTS)
    sample_at = position(table.header, SAMPLE_COLUMNS)
    by_cell, by_cluster, samples = [], [], []
    for line, row in zip(table.lines, table.rows, strict=True):
        name = _name(row[name_at])
        if cell_at is not None and row[cell_at]:
            by_cell.append((line, _FORMULA_GUARD.sub("", row[cell_at]), name))
            samples.append("" if sample_at is None else row[sample_at])
        elif cluster_at is not None and row[cluster_at]:
            by_cluster.append((line, _cluster(row[cluster_at]), name))
        elif name:
            raise InputError(
                f"{file.name}, line {line}: the name {name!r} has no cell or cluster.",
                "Fill it in, or delete the line.",
            )
    labels = dict(_of_clusters(run, cells.names, file, table, by_cluster)) if by_cluster else {}
    return labels | (_of_cells(cells, file, by_cell, samples) if by_cell else {})


def _name(text: str) -> str:
    """Names that look alike must be equal, or their cells would not be merged."""
    return _BLANKS.sub(" ", unicodedata.normalize("NFC", _FORMULA_GUARD.sub("", text))).strip()


def _cluster(text: str) -> str:
    number = _CLUSTER_NUMBER.fullmatch(text)
    return f"{float(number[1].replace(',', '.')):.15g}" if number else text


def _read(file: File, cells: CellNames) -> Records:
    def is_header(row: list[str]) -> bool:
        return position(row, _NAME) is not None

    def lacks_header(rows: Rows) -> bool:
        is_pair = len(rows[0]) == 2
        return is_pair and bool(
            _CLUSTER_NUMBER.fullmatch(rows[0][0]) or starts_with_a_cell(rows, cells)
        )

    with reading(file.name), scratch_context(InputSettings()) as context:
        if file.head(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{file.name} is a workbook, not a text table.", "Save it as CSV.")
        table = read_records(file, context, is_header, lacks_header)
    for warning in context.warnings:
        warn(warning)
    if table.has_header:
        return table
    are_clusters = all(map(_CLUSTER_NUMBER.fullmatch, table.column(0)))
    if len(table.header) != 2 or (are_clusters and table.column(0)[0] in cells.names):
        raise InputError(f"{file.name} has no header.", _LAYOUTS)
    header = ["cluster" if are_clusters else "cell", "name"]
    _log.info(f"{file.name} has no header. Its columns were taken as {','.join(header)}.")
    return replace(table, header=header)


def _named_once(file: File, rows: list[tuple[int, str, str]], kind: str) -> dict[str, str]:
    first: dict[str, tuple[int, str]] = {}
    for line, key, name in rows:
        earlier, other = first.setdefault(key, (line, name))
        if other != name:
            raise InputError(
                f"{file.name}: lines {earlier} and {line} give the {kind} {key} two names, "
                f"{other!r} and {name!r}.",
                f"Keep one row for each {kind}.",
            )
    return {key: name for key, (_, name) in first.items()}


def _of_clusters(
    run: StoredRun, cells: pd.Index, file: File, table: Records, rows: list[tuple[int, str, str]]
) -> Iterator[tuple[str, str]]:
    clusters = _named_clusters(run, file, table)
    known = list(map(_cluster, clusters.names))
    for line, cluster, _ in rows:
        if cluster not in known:
            raise InputError(
                f"{file.name}, line {line}: the run has no cluster {cluster!r}.",
                f"Its clusters are numbered from {known[0]} to {known[-1]}.",
            )
    kept = cells[run.kept.cell_mask()]
    keeps = _kept_names(file, table, rows)
    stored = read_labels(run, cells=cells) if keeps else {}
    for cluster, name in _named_once(file, rows, "cluster").items():
        members, spared = kept[clusters.codes == known.index(cluster)], keeps.get(cluster, ())
        yield from ((cell, name) for cell in members if stored.get(cell) not in spared)


def _kept_names(
    file: File, table: Records, rows: list[tuple[int, str, str]]
) -> dict[str, set[str]]:
    """For a cluster, the stored names in it that its new name leaves alone.

    The report of a large run lists them, since it lacks most of the cells that have them.
    """
    if (at := position(table.header, ("keeps",))) is None:
        return {}
    texts, keeps = dict(zip(table.lines, table.column(at), strict=True)), {}
    for line, cluster, _ in (row for row in rows if texts[row[0]]):
        names = None
        with suppress(ValueError):
            names = json.loads(texts[line])
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise InputError(
                f"{file.name}, line {line}: keeps is not a list of names.",
                'Write it as ["Treg", "NK"], or leave it blank.',
            )
        keeps[cluster] = set(names)
    return keeps


def _named_clusters(run: StoredRun, file: File, table: Records) -> Groups:
    """The column that the table's key or header points to, or else the run's clusters."""
    key_at = position(table.header, ("clustering",))
    if keys := set() if key_at is None else set(table.column(key_at)) - {""}:
        # The run's own columns come last, and are the likely ones.
        for _, values in reversed(list(result_obs(run).items())):
            if values.nunique() <= grouping.MOST_GROUPS:
                groups = Groups.of(values)
                if keys == {grouping.clustering_key(groups.codes)}:
                    return groups
        raise InputError(
            f"{file.name} was saved with other clusters than the run has now.",
            "Run again with the settings of that time, store the names, and then change the "
            "settings.",
        )
    if position(table.header, _FINE) is None:
        return Groups.of(pd.Series(clusters_of(run)))
    if (fine := added_columns(run).get(FINE_CLUSTER)) is None:
        raise InputError(
            f"{file.name} names the finer clusters, and the run has none.",
            "Run again with --fine-clusters.",
        )
    return Groups.of(pd.Series(fine))


def _of_cells(
    cells: CellNames, file: File, rows: list[tuple[int, str, str]], samples: list[str]
) -> dict[str, str]:
    given = pd.Index([cell for _, cell, _ in rows], dtype=object)
    found = cells.find(given, samples, lambda guess: _log.info(f"{file.name}: {guess}"))
    if len(ambiguous := given[found == AMBIGUOUS]):
        raise InputError(
            f"{file.name}: {len(ambiguous):,} barcodes ({listed(ambiguous[:3])}) fit more than "
            "one cell.",
            f"Spell the cells as the run does: {listed(cells.names[:3])}.",
        )
    strays = given[found < 0]
    if len(strays) == len(given):
        raise InputError(
            f"{file.name}: no row matches a cell. It has {listed(given[:3])}; the cells are "
            f"called {listed(cells.names[:3])}.",
            "Spell the cells as the run does, or call the column cluster if it holds clusters.",
        )
    if len(strays):
        warn(
            f"{file.name}: {len(strays):,} of {len(given):,} cells are not in the run "
            f"({listed(strays[:3])}), and get no name."
        )
    names = cells.names.tolist()
    matched = zip(rows, found.tolist(), strict=True)
    return _named_once(
        file, [(line, names[at], name) for (line, _, name), at in matched if at >= 0], "cell"
    )
