"""Finds the samples in a folder, and names them after their paths."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

from cellsne.errors import InputError
from cellsne.readers.contract import Format, Found, NotCounts, Probe
from cellsne.readers.dataset import Context, listed
from cellsne.readers.detect import detect
from cellsne.readers.files import File, reading
from cellsne.readers.formats import FORMATS
from cellsne.readers.formats.annotated import ZARR, is_zarr
from cellsne.readers.formats.mtx_names import is_companion
from cellsne.readers.formats.table_layout import is_count_table

_MAX_DEPTH = 6
_EXTENSIONS = re.compile(
    r"(?i)(\.(gz|bz2|xz|zip|tar|tgz|h5ad|h5|hdf5|loom|zarr|mtx|csv|tsv|txt))+$"
)
# What tools call their outputs says nothing of the sample. Each ends a file's or folder's name.
_BOILERPLATE = re.compile(
    r"(?i)((^|[-_. ])((sample_)?(filtered|raw)_(feature|gene)_bc_matri(x|ces)(_h5|_mex)?|matrix"
    r"|(un)?filtered|raw|counts?|metadata|cells_x_genes|adata))+$"
    r"|^(outs|per_sample_outs|Gene|GeneFull\w*|Velocyto)$|[-_.]?Solo\.out$"
)
# Matrices that tools write beside the counts.
_SIDE_PRODUCT = re.compile(
    r"(^|/)SJ/|UniqueAndMult|raw_probe_bc_matrix"
    r"|(^|[/._])(spliced|unspliced|ambiguous|mature|nascent)\.mtx"
)


def _is_named_as(file: File, *, table: bool) -> bool:
    suffixes = (s for format in FORMATS if format.is_table == table for s in format.suffixes)
    return bool(re.search(rf"(?i)\.({'|'.join(suffixes)})(\.(gz|bz2|xz))*$", file.basename))


def _telling_parts(path: str) -> list[str]:
    parts = [_BOILERPLATE.sub("", _EXTENSIONS.sub("", part)) for part in path.split("/")]
    return [part for part in parts if part.strip(".")]


def sample_name(file: File) -> str:
    """The last part of a path that is not boilerplate: pbmc for pbmc/outs/raw_feature_bc_matrix."""
    return (_telling_parts(file.name) or _telling_parts(file.location) or ["sample"])[-1]


def _format_in_folder(file: File, context: Context) -> Format | None:
    """None for a file that is no sample. A broken one must not drop out of the run unnoticed."""
    try:
        format = detect(file, context)
    except InputError as error:
        is_hdf5 = _starts_as_hdf5(file, context)
        if is_hdf5 and isinstance(error, NotCounts):
            return None
        if is_hdf5 or _is_named_as(file, table=False):
            raise
        if _is_named_as(file, table=True):
            context.warn(f"{error.cause} It was passed over.")
        return None
    if format.is_table and _is_named_as(file, table=False):
        raise InputError(
            f"{file.name} holds other text than its name promises.", "Download or copy it again."
        )
    return None if format.is_table and not _is_named_as(file, table=True) else format


def _starts_as_hdf5(file: File, context: Context) -> bool:
    with suppress(InputError), reading(file.name):
        return Probe(file, context, file.head(4096)).is_hdf5
    return False


def _candidates(folder: File, context: Context, depth: int) -> Iterator[Found]:
    with reading(folder.name):
        files, folders = folder.listing()
    if is_zarr(files):
        yield Found("", ZARR, folder)
        return
    files = [file for file in files if not file.basename.startswith((".", "~$"))]
    for file in files:
        if format := _format_in_folder(file, context):
            beside = format.companions(file, files) if format.companions else {}
            yield Found("", format, file, beside)
    for inner in folders if depth < _MAX_DEPTH else ():
        # A run folder inside the input's folder holds results, not samples.
        if not inner.basename.startswith((".", "__MACOSX")) and not _is_run(inner):
            yield from _candidates(inner, context, depth + 1)


def _is_run(folder: File) -> bool:
    with reading(folder.name):
        manifests = [file for file in folder.listing()[0] if file.basename == "manifest.json"]
        return any(b"cellsne" in file.head(4096) for file in manifests)


def find_in_folder(folder: File, context: Context) -> list[Found]:
    chosen = _matrices_or_tables(folder, list(_candidates(folder, context, 0)), context)
    if not chosen:
        _refuse_empty(folder, context)
    # Cell Ranger 2 writes a folder for each genome.
    chosen = [f for f in chosen if f.file.parent.basename == context.settings.genome] or chosen
    samples = []
    for name, versions in _versions_by_sample(folder, chosen):
        best, *rest = sorted(versions, key=lambda found: _rank(folder, found))
        if rest:
            others = _paths(folder, rest)
            context.note(f"{folder.name}: chose {_path(folder, best)} over {others}.")
        samples.append(replace(best, name=name or sample_name(folder)))
    return samples


def _path(folder: File, found: Found) -> str:
    return found.file.location.removeprefix(folder.location).lstrip("/")


def _paths(folder: File, several: list[Found]) -> str:
    return listed(_path(folder, found) for found in several)


def _matrices_or_tables(folder: File, candidates: list[Found], context: Context) -> list[Found]:
    matrices = [found for found in candidates if not found.format.is_table]
    texts = [f for f in candidates if f.format.is_table and not is_companion(f.file)]
    if matrices:
        # Deeper down lie a tool's own tables, of components and clusters.
        beside = [found for found in texts if "/" not in _path(folder, found)]
        if tables := [found for found in beside if is_count_table(found.file, context)]:
            context.warn(
                f"{folder.name}: passed over the tables {_paths(folder, tables)}. "
                "If they are samples too, give each as an input."
            )
        chosen = [f for f in matrices if not _SIDE_PRODUCT.search(_path(folder, f))] or matrices
    else:
        chosen = [found for found in texts if is_count_table(found.file, context)]
    if others := [found for found in matrices or texts if found not in chosen]:
        context.note(f"{folder.name}: passed over {_paths(folder, others)}, as not gene counts.")
    return chosen


def _refuse_empty(folder: File, context: Context) -> NoReturn:
    with reading(folder.name):
        files = [file for file in folder.listing()[0] if not file.basename.startswith(".")]
    # Reads, an R object or another kind of HDF5 file get their own message.
    if files:
        detect(files[0], context)
    raise InputError(
        f"{folder.name} holds no count matrix.",
        "Give a folder with .h5ad, 10x HDF5, Matrix Market or Loom files, or count tables.",
    )


def _versions_by_sample(folder: File, chosen: list[Found]) -> list[tuple[str, list[Found]]]:
    """Files whose paths differ only in boilerplate are versions of one sample."""
    versions = defaultdict(list)
    for found in chosen:
        path, in_genome = re.subn(r"(gene_bc_matrices\w*)/[^/]+/", r"\1/", _path(folder, found))
        name = "_".join(dict.fromkeys(_telling_parts(path)))
        versions[name, found.file.parent.basename if in_genome else ""].append(found)
    # Cell Ranger 2's HDF5 file repeats the folders of all its genomes.
    with_genomes = {name for name, genome in versions if genome}
    return [
        (name, each)
        for (name, genome), each in versions.items()
        if genome or name not in with_genomes
    ]


def _rank(folder: File, found: Found) -> tuple[bool, bool, int]:
    """Called cells before all barcodes, exons before whole genes, and quick formats first."""
    path = _path(folder, found)
    is_raw = re.search(r"(?i)(^|[-_./ ])(raw|unfiltered)([-_./ ]|$)", path) is not None
    return is_raw, "GeneFull" in path, found.format.cost
