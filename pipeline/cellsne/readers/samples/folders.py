"""Finds the samples in a folder, and names them after their paths."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

import pandas as pd

from cellsne.errors import InputError
from cellsne.readers.contract import Format, Found, NotCounts, Probe
from cellsne.readers.dataset import Context, listed
from cellsne.readers.detect import detect
from cellsne.readers.formats import FORMATS
from cellsne.readers.formats.annotated import ZARR, is_zarr
from cellsne.readers.formats.mtx_names import is_companion
from cellsne.readers.formats.table_layout import find_layout
from cellsne.readers.formats.unread import HOLDS_COUNTS
from cellsne.readers.io.files import File, reading
from cellsne.readers.names.genes import make_unique

_MAX_DEPTH = 6
_EXTENSIONS = re.compile(
    r"(?i)(\.(gz|bz2|xz|zip|tar|tgz|h5ad|h5|hdf5|loom|zarr|mtx|csv|tsv|txt|h5mu|xlsx|fcs))+$"
    r"|\.(rds|rda|rdata)(\.gz)?$"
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

_BINS = r"[-_.]?binned_outputs/square_{0}um|[-_.]?(square_|(?<![^-_./])){0}um"
# The several matrices that kallisto and Rhapsody write of the same cells, and Space Ranger of the
# same slide, the best first. Of Visium HD's bins, those of 8 µm are about the size of a cell.
_PRODUCTS = [
    re.compile(words)
    for words in (
        r"\.total(?=\.mtx)|_RSEC_MolsPerCell(_Unfiltered)?(_MEX)?"
        r"|segmented_outputs/|_feature_cell_matrix",
        r"\.cell(?=\.mtx)|_DBEC_MolsPerCell(_Unfiltered)?(_MEX)?|" + _BINS.format("008"),
        r"(?<![^/._])(spliced|mature)(?=\.mtx)|_RSEC_ReadsPerCell(_Unfiltered)?|"
        + _BINS.format("016"),
        r"\.nucleus(?=\.mtx)|_DBEC_ReadsPerCell(_Unfiltered)?|"
        + _BINS.format("002")
        + r"|[-_.]?(binned_outputs/)?square_\d+um",
        r"(?<![^/._])(unspliced|nascent|ambiguous)(?=\.mtx)",
    )
]
# What follows a cell's name in the name of its file.
_CELL_FILE = re.compile(
    r"(?i)([-_./]?(ReadsPerGene\.out|genes\.results|abundance|quant(\.genes)?\.sf|htseq|featurecounts?)"
    r"|[-_.]counts?|\.(tab|tsv|txt|csv|cnt|gz|bz2|xz))+$"
)


def _is_named_as(file: File, context: Context, *, table: bool) -> bool:
    formats = (f for f in FORMATS if f.is_table == table and context.rules.looks_for(f.name))
    suffixes = "|".join(suffix for format in formats for suffix in format.suffixes)
    return bool(re.search(rf"(?i)\.({suffixes})(\.(gz|bz2|xz))*$", file.basename))


def _telling_parts(path: str) -> list[str]:
    parts = [_BOILERPLATE.sub("", _EXTENSIONS.sub("", part)) for part in path.split("/")]
    return [part for part in parts if part.strip(".")]


def sample_name(file: File) -> str:
    """The last part of a path that is not boilerplate: pbmc for pbmc/outs/raw_feature_bc_matrix."""
    whole = "/".join(file.place.parts[1:])
    return (_telling_parts(file.name) or _telling_parts(whole) or ["sample"])[-1]


def _format_in_folder(file: File, context: Context) -> Format | None:
    """A file's format, or None if it is no sample. A broken one must not drop out unnoticed."""
    try:
        format = detect(file, context)
    except InputError as error:
        is_hdf5 = _starts_as_hdf5(file, context)
        if is_hdf5 and isinstance(error, NotCounts):
            return None
        if is_hdf5 or _is_named_as(file, context, table=False):
            raise
        if _is_named_as(file, context, table=True):
            context.warn(f"{error.cause} It was passed over.")
        return None
    if format.is_table and _is_named_as(file, context, table=False):
        raise InputError(
            f"{file.name} holds other text than its name promises.", "Download or copy it again."
        )
    if not context.rules.looks_for(format.name):
        return None
    return None if format.is_table and not _is_named_as(file, context, table=True) else format


def _starts_as_hdf5(file: File, context: Context) -> bool:
    with suppress(InputError), reading(file.name):
        return Probe(file, context, file.head(4096)).is_hdf5
    return False


def _candidates(folder: File, context: Context, depth: int, unread: list[File]) -> Iterator[Found]:
    """Files that hold counts in a format that is not read are added to `unread`."""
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
        elif HOLDS_COUNTS.search(file.basename) and context.rules.reports_unread_counts:
            unread.append(file)
    for inner in folders if depth < _MAX_DEPTH else ():
        # A run folder inside the input's folder holds results, not samples.
        if not inner.basename.startswith((".", "__MACOSX")) and not _is_run(inner):
            yield from _candidates(inner, context, depth + 1, unread)


def _is_run(folder: File) -> bool:
    with reading(folder.name):
        manifests = [file for file in folder.listing()[0] if file.basename == "manifest.json"]
        return any(b"cellsne" in file.head(4096) for file in manifests)


def find_in_folder(folder: File, context: Context) -> list[Found]:
    unread: list[File] = []
    candidates = list(_candidates(folder, context, 0, unread))
    spare = [found for found in candidates if found.format.is_last_resort]
    chosen = _samples_among(folder, [f for f in candidates if not f.format.is_last_resort], context)
    if chosen and spare:
        context.note(f"{folder.name}: passed over {_paths(folder, spare)}. Give one to read it.")
    chosen = chosen or spare
    # The tables that alevin writes beside its matrix are of numbers, but not of counts.
    beside = {file.parent for file in unread if "quants_mat" in file.basename}
    if not chosen or all(f.format.is_table and f.file.parent in beside for f in chosen):
        _refuse_empty(folder, unread, context)
    if unread and chosen[0].format.is_table:
        names = listed(file.basename for file in unread)
        context.note(
            f"{folder.name}: {names} cannot be read. Give one alone to see how to convert it."
        )
    if chosen[0].format.is_one_cell:
        return [as_cells(sample_name(folder), chosen, [_path(folder, found) for found in chosen])]
    # Cell Ranger 2 writes a folder for each genome.
    chosen = [f for f in chosen if f.file.parent.basename == context.settings.genome] or chosen
    samples = []
    for name, versions in _versions_by_sample(folder, chosen, context):
        best, *rest = sorted(versions, key=lambda found: _rank(folder, found, context))
        if rest:
            others = _paths(folder, rest)
            context.note(f"{folder.name}: chose {_path(folder, best)} over {others}.")
        samples.append(replace(best, name=name or sample_name(folder), folder=folder.name))
    return samples


def as_cells(name: str, files: list[Found], paths: list[str]) -> Found:
    """Files of one cell each as one sample, whose cells are named after these paths."""
    names = [_CELL_FILE.sub("", path).replace("/", "_") or name for path in paths]
    unique = make_unique(pd.Index(names, dtype=object))
    cells = {cell: found.file for cell, found in zip(unique, files, strict=True)}
    return replace(files[0], name=name, companions=cells)


def _path(folder: File, found: Found) -> str:
    return found.file.path_in(folder)


def _paths(folder: File, several: list[Found]) -> str:
    return listed(_path(folder, found) for found in several)


def _samples_among(folder: File, candidates: list[Found], context: Context) -> list[Found]:
    matrices = _lowest_tier([found for found in candidates if not found.format.is_table])
    texts = [f for f in candidates if f.format.is_table and not is_companion(f.file)]
    if matrices:
        # Deeper down lie a tool's own tables, of components and clusters.
        used = {file for found in matrices for file in found.companions.values()}
        beside = [f for f in texts if "/" not in _path(folder, f) and not f.format.is_one_cell]
        if context.rules.reports_unread_counts:
            beside = [f for f in beside if f.file not in used]
        if tables := [found for found in beside if found.format.is_sample(found.file, context)]:
            context.warn(
                f"{folder.name}: passed over the tables {_paths(folder, tables)}. "
                "If they are samples too, give each as an input."
            )
        chosen = [f for f in matrices if not _SIDE_PRODUCT.search(_path(folder, f))] or matrices
        if context.rules.ranks_tool_outputs:
            # A sample that has only spliced and unspliced counts is a sample all the same.
            folders = {found.file.parent for found in chosen}
            lone = [
                f
                for f in matrices
                if _product(_path(folder, f))[0] and "Velocyto" not in _path(folder, f)
            ]
            chosen = [
                f for f in matrices if f in chosen or (f in lone and f.file.parent not in folders)
            ]
    else:
        chosen = _tables_or_cells(
            [f for f in texts if f.format.is_sample(f.file, context)], context
        )
    rivals = [found for found in candidates if not found.format.is_table] or texts
    kept = {found.file for found in chosen}
    if others := [found for found in rivals if found.file not in kept]:
        context.note(f"{folder.name}: passed over {_paths(folder, others)}, as not gene counts.")
    return chosen


def _lowest_tier(several: list[Found]) -> list[Found]:
    lowest = min((found.format.tier for found in several), default=0)
    return [found for found in several if found.format.tier == lowest]


def _tables_or_cells(samples: list[Found], context: Context) -> list[Found]:
    """A stray list of genes is no cell, and a small table among hundreds of cells is no sample."""
    cells = [found for found in samples if found.format.is_one_cell]
    tables = _lowest_tier([found for found in samples if not found.format.is_one_cell])
    if not tables or len(cells) <= 2 * len(tables):
        return tables or cells
    columns = sum(len(find_layout(found.file, context).columns) for found in tables)
    return cells if len(cells) > 2 * columns else tables


def _refuse_empty(folder: File, unread: list[File], context: Context) -> NoReturn:
    with reading(folder.name):
        files = [file for file in folder.listing()[0] if not file.basename.startswith(".")]
    # Reads or another kind of HDF5 file get their own message.
    for file in (unread or files)[:1]:
        detect(file, context)
    raise InputError(
        f"{folder.name} holds no count matrix.",
        "Give a folder with .h5ad, 10x HDF5, Matrix Market, Loom or FCS files, or count tables.",
    )


def _product(path: str) -> tuple[int, str]:
    """How good a product of its tool a file is, from 0, and its path without the words for that."""
    for rank, words in enumerate(_PRODUCTS):
        if words.search(path):
            return rank, words.sub("", path)
    return 0, path


def _name(path: str) -> tuple[str, bool]:
    """What a path says of its sample, and whether it lies in a folder for one genome."""
    path, in_genome = re.subn(r"(gene_bc_matrices\w*)/[^/]+/", r"\1/", path)
    return "_".join(dict.fromkeys(_telling_parts(path))), bool(in_genome)


def _versions_by_sample(
    folder: File, chosen: list[Found], context: Context
) -> list[tuple[str, list[Found]]]:
    """Files whose paths differ only in boilerplate are versions of one sample."""
    versions = defaultdict(list)
    for found in chosen:
        path = _path(folder, found)
        name, in_genome = _name(_product(path)[1] if context.rules.ranks_tool_outputs else path)
        versions[name, found.file.parent.basename if in_genome else ""].append(found)
    # Cell Ranger 2's HDF5 file repeats the folders of all its genomes.
    with_genomes = {name for name, genome in versions if genome}
    return [
        (name if len(each) > 1 else _name(_path(folder, each[0]))[0], each)
        for (name, genome), each in versions.items()
        if genome or name not in with_genomes
    ]


def _rank(folder: File, found: Found, context: Context) -> tuple[int, ...]:
    """Called cells before all barcodes, exons before whole genes, and quick formats first."""
    path = _path(folder, found)
    is_raw = re.search(r"(?i)(^|[-_./ ])(raw|unfiltered)([-_./ ]|$)", path) is not None
    rank = is_raw, "GeneFull" in path, found.format.cost
    if not context.rules.ranks_tool_outputs:
        return rank
    # CellBender marks its called cells, and not the file of all barcodes.
    is_called = re.search(r"(?i)(?<!un)filtered", path) is not None
    return *rank[:2], _product(path)[0], found.format.cost, not is_called
