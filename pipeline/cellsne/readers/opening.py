"""From the inputs as the user gave them to samples that are ready to be read."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import pandas as pd

from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.contract import Found
from cellsne.readers.dataset import Context, Dataset, listed, no_such
from cellsne.readers.detect import detect
from cellsne.readers.formats.mtx_names import is_companion
from cellsne.readers.io.files import File, reading
from cellsne.readers.matrices.held import chosen_parts, is_anndata, read_held
from cellsne.readers.names.genes import make_unique
from cellsne.readers.samples.annotations import separate
from cellsne.readers.samples.combine import Combined, Sample, combine
from cellsne.readers.samples.folders import as_cells, find_in_folder, sample_name
from cellsne.readers.samples.libraries import with_libraries
from cellsne.readers.samples.metadata import given_tables, join_metadata
from cellsne.readers.samples.selection import Selection
from cellsne.readers.samples.sheet import SheetRow, naming_row, read_sheet
from cellsne.readers.samples.versions import one_version_each
from cellsne.settings.inputs import InputSettings, as_tuple

# Paths and URLs, or one AnnData object.
Inputs = Any
_SCRATCH_PREFIX = "ingest-"


@contextmanager
def scratch_context(settings: InputSettings, parent: Path | None = None) -> Iterator[Context]:
    """A context whose temporary files go when it ends. `parent` must be this run's alone."""
    if parent is not None:
        parent.mkdir(parents=True, exist_ok=True)
        for left_by_a_kill in parent.glob(f"{_SCRATCH_PREFIX}*"):
            shutil.rmtree(left_by_a_kill, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=_SCRATCH_PREFIX, dir=parent) as folder:
        yield Context(settings, Path(folder))


def as_files(inputs: Inputs) -> list[File]:
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    is_paths = isinstance(paths, Sequence) and all(isinstance(p, str | os.PathLike) for p in paths)
    if not is_paths or not paths:
        raise InputError(
            "The input is neither paths nor an AnnData object.",
            "Give a path, a list of paths or one AnnData. For a plain array, use cellsne.TSNE.",
        )
    return [File.at(path) for path in paths]


def find_samples(inputs: Inputs, context: Context) -> list[Found]:
    """What the inputs hold, without reading any matrix or opening any archive."""
    files = as_files(inputs)
    # Links have no folder, so a matrix's barcodes and features are among the other links.
    linked = [file for file in files if file.is_download]
    lists = [file for file in linked if is_companion(file)]
    wanted = [file for file in files if file not in lists] or files
    found = [sample for file in wanted for sample in _find(file, context, linked)]
    used = {file for sample in found for file in sample.companions.values()}
    found += [sample for file in lists if file not in used for sample in _find(file, context)]
    locations = pd.Index([sample.file.location for sample in found])
    if not locations.is_unique:
        twice = found[int(locations.duplicated().argmax())].file.name
        raise InputError(f"{twice} is given more than once.", "Give each sample once.")
    cells = [f for f in found if f.format.is_one_cell and not f.companions and f.columns is None]
    if not cells:
        return found
    paths = [cell.file.location for cell in cells]
    parts = [cell.file.place.parts for cell in cells]
    # Below the folder that they share.
    shared = sum(
        1
        for _ in takewhile(
            lambda level: len(set(level)) == 1, zip(*(p[:-1] for p in parts), strict=False)
        )
    )
    ends = ["/".join(path[shared:]) for path in parts]
    together = as_cells(cells[0].name, cells, ends)
    taken = set(paths)
    return [together, *(sample for sample in found if sample.file.location not in taken)]


def _find(
    file: File, context: Context, linked: Sequence[File] = (), *, in_sheet: bool = False
) -> list[Found]:
    with reading(file.name):
        if file.is_folder():
            return find_in_folder(file, context)
        format = detect(file, context)
        names = {}
        if format.companions:
            beside = list(linked) if file.is_download else file.parent.listing()[0]
            names = format.companions(file, beside)
    if format.is_table and not in_sheet and (rows := read_sheet(file, context)) is not None:
        return [_find_row(row, context) for row in rows]
    if format.is_table and is_companion(file):
        raise InputError(
            f"{file.name} lists the barcodes or features of a matrix, and holds no counts.",
            "Give the .mtx file beside it, or their folder.",
        )
    return [Found(sample_name(file), format, file, names)]


def _find_row(row: SheetRow, context: Context) -> Found:
    with naming_row(row.where, row.name):
        found = _only(row.name, row.file, _find(row.file, context, in_sheet=True))
    return replace(
        found,
        name=row.name,
        columns=row.columns,
        metadata=row.metadata,
        folder=None,
        where=row.where,
    )


def _only(name: str, file: File, found: list[Found]) -> Found:
    if len(found) > 1:
        raise InputError(
            f"The sample {name} points to {file.name}, which holds several: "
            f"{listed(sample.name for sample in found)}.",
            "Give each a row of its own in the sample sheet.",
        )
    return found[0]


def _unpacked(found: Found, context: Context, depth: int = 1) -> list[Found]:
    if found.format.unpack is None:
        return [found]
    with reading(found.file.name):
        content = found.format.unpack(found.file, context)
    if not content.is_folder():
        return [replace(found, format=detect(content, context), file=content)]
    if depth > limits.MAX_ARCHIVE_DEPTH:
        raise InputError(
            f"{found.file.name} is nested more than {limits.MAX_ARCHIVE_DEPTH} archives deep.",
            "Unpack it, and give the folder.",
        )
    members = find_in_folder(content, context)
    inner = [sample for member in members for sample in _unpacked(member, context, depth + 1)]
    if len(inner) == 1 or found.columns is not None:
        only = _only(found.name, found.file, inner)
        return [
            replace(
                found, format=only.format, file=only.file, companions=only.companions, folder=None
            )
        ]
    return inner


def _read(found: Found, context: Context) -> Dataset:
    file, settings = found.file, context.settings
    if not found.format.has_layers and settings.layer not in (None, "X"):
        raise no_such(file.name, "layer", str(settings.layer), "--layer", [])
    assert found.format.read is not None
    with reading(file.name):
        dataset = found.format.read(found, context)
    if settings.use_rep not in (None, "X", *dataset.representations):
        raise no_such(file.name, "representation", str(settings.use_rep), "--use-rep", ["X"])
    return separate(dataset, context, guess=found.format.is_table and not found.format.is_one_cell)


def open_samples(inputs: Inputs, context: Context) -> list[Sample]:
    if is_anndata(inputs):
        return [Sample("sample", separate(read_held(inputs, context), context, guess=False))]
    found = []
    for given in find_samples(inputs, context):
        with naming_row(given.where, given.name):
            found += _unpacked(given, context)
    datasets = [open_sample(sample, context) for sample in found]
    if len(found) == 1 and found[0].columns is None:
        datasets[0].obs = with_libraries(found[0], datasets[0].obs, context)
    return as_samples(found, datasets, context)


def open_sample(found: Found, context: Context) -> Dataset:
    """`found` is one sample, though it may be in an archive."""
    with naming_row(found.where, found.name):
        return _read(_unpacked(found, context)[0], context)


def as_samples(
    found: Sequence[Found], datasets: Sequence[Dataset], context: Context
) -> list[Sample]:
    """The datasets as samples with distinct names, without other versions of the same cells."""
    names = make_unique(pd.Index([sample.name for sample in found], dtype=object))
    samples = [
        Sample(name, dataset, each.columns, each.metadata, each.folder, each.where)
        for name, each, dataset in zip(names, found, datasets, strict=True)
    ]
    return one_version_each(samples, context)


def preflight(inputs: Inputs, settings: InputSettings) -> tuple[int, int] | None:
    """Make the checks that need no pass over the values. None if the size needs such a pass."""
    if is_anndata(inputs):
        return chosen_parts(inputs, settings)[1].shape
    with scratch_context(settings) as context:
        samples = find_samples(inputs, context)
        for file in map(File.at, as_tuple(settings.obs)):
            detect(file, replace(context, settings=replace(settings, worksheet=None)))
        parts = [
            Selection.of(open_sample(sample, context), context)
            for sample in samples
            if sample.format.opens_quickly
        ]
    if len(parts) < len(samples):
        return None
    return sum(len(part.dataset.obs) for part in parts), max(part.width for part in parts)


def assemble(samples: list[Sample], context: Context) -> Combined:
    """The samples as one matrix, with the cell metadata joined."""
    combined = combine(samples, context)
    tables = [(sample.metadata, sample.name) for sample in samples if sample.metadata]
    tables += given_tables(context.settings)
    if tables:
        combined.obs = join_metadata(combined.obs, tables, context)
    return combined
