"""Ingest: describe the input, and copy it into blocks of cells unless it is quick to read as is."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cellsne.compat.reading import reading_rules
from cellsne.core import frames
from cellsne.core.ahead import made_ahead
from cellsne.core.blocks import Runner
from cellsne.core.machine import usable_cores
from cellsne.core.records import OPTIONAL, Arrays, Block, MemoryBlock, Record, Records
from cellsne.errors import InputError
from cellsne.execution.budget import MemoryEstimate
from cellsne.readers.contract import Found
from cellsne.readers.dataset import Context, clean_rows
from cellsne.readers.matrices.chunked import StoredChunks
from cellsne.readers.matrices.containers import StoredMatrix
from cellsne.readers.matrices.delta_rows import BYTES_AN_ENTRY, DeltaRows
from cellsne.readers.matrices.held import NAME, Computed, is_anndata
from cellsne.readers.matrices.sparse import move_columns
from cellsne.readers.opening import (
    Inputs,
    as_samples,
    assemble,
    find_samples,
    open_samples,
    scratch_context,
)
from cellsne.readers.samples import stored
from cellsne.readers.samples.combine import Combined
from cellsne.readers.samples.libraries import NONE, NUMBERED
from cellsne.readers.source import SIGNED, Description, Part, Source, spans
from cellsne.settings import Settings
from cellsne.settings.inputs import InputSettings
from cellsne.stages import contract
from cellsne.stages.contract import Size, for_readers
from cellsne.stages.published import Work
from cellsne.store.hashing import hash_json

_SETTINGS = tuple(field.name for field in fields(InputSettings) if field.name != "obs")
_OF_ONE_SAMPLE = [name for name in _SETTINGS if name not in ("join", "libraries")]
# Raised whenever a sample's own blocks would have other bits.
_SAMPLE_VERSION = 2


def ingest(
    runner: Runner,
    inputs: Inputs,
    settings: InputSettings,
    scratch: Path | None = None,
    threads: int = 1,
    digests: Mapping[str, str] = {},
) -> Source:
    """Reads the input into a source. `digests` are from `fingerprint.Digests.of_samples`."""
    context = Context(settings, Path())
    found = [] if is_anndata(inputs) else find_samples(inputs, context)
    # How many samples an archive holds is known only once it is unpacked.
    is_known = all(each.format.unpack is None or each.columns is not None for each in found)
    if is_known and (len(found) > 1 or any(each.columns is not None for each in found)):
        return _ingest_samples(runner, found, context, scratch, digests)
    return _ingest_one(runner, inputs, settings, scratch, threads)


def _ingest_samples(
    runner: Runner,
    found: list[Found],
    context: Context,
    scratch: Path | None,
    digests: Mapping[str, str],
) -> Source:
    """Each sample is read by its own task, unless an earlier run has read the same bytes."""
    settings = context.settings
    reading = [_SAMPLE_VERSION, {name: getattr(settings, name) for name in _OF_ONE_SAMPLE}]
    keys = [
        hash_json([digests.get(each.file.location, each.file.location), *reading]) for each in found
    ]
    stamps = [[file.stamp() for file in each.files if file.is_local] for each in found]
    tasks = _Samples(found, stamps, settings, scratch)
    blocks = runner.map_keyed("sample", keys, tasks.convert, can_run=tasks.is_seen)
    [block] = runner.stream("study", lambda _: iter([_join(found, blocks, context)]))
    used = frames.unpack_json(block["parts"])
    parts = [
        Part(tuple(shape), Records(DeltaRows, blocks[number]), genes, keys[number])
        for number, shape, genes in used
    ]
    return replace(_source(block, settings), parts=parts)


@dataclass(frozen=True)
class _Samples:
    found: list[Found]
    stamps: list[list[Any]]
    settings: InputSettings
    scratch: Path | None

    def is_seen(self, index: int) -> bool:
        """Whether this machine has the sample's files as the driver has them."""
        with suppress(InputError):
            files = self.found[index].files
            return [file.stamp() for file in files if file.is_local] == self.stamps[index]
        return False

    def convert(self, index: int) -> Iterator[Record]:
        scratch = self.scratch and self.scratch / f"sample{index}"
        return stored.convert(self.found[index], self.settings, scratch)


def _join(found: list[Found], blocks: list[Sequence[Block]], context: Context) -> Arrays:
    """The description of the samples together."""
    datasets = stored.restore(blocks, context)
    for each, dataset in zip(found, datasets, strict=True):
        # The blocks may have been made from a copy of the file.
        dataset.name = each.file.name
    combined = assemble(as_samples(found, datasets, context), context)
    numbers = {id(dataset): number for number, dataset in enumerate(datasets)}
    arrays, used = dict(_describe(combined, None, context)), []
    for part in combined.parts:
        assert isinstance(part, stored.StoredSelection)
        used.append([numbers[id(part.dataset)], part.dataset.matrix.shape, part.facts["genes"]])
        if not np.array_equal(part.destination, np.arange(part.width)):
            arrays[f"genes-{part.facts['genes']}"] = part.destination
    return arrays | {"parts": frames.pack_json(used)}


def _ingest_one(
    runner: Runner, inputs: Inputs, settings: InputSettings, scratch: Path | None, threads: int
) -> Source:
    """The first block describes the input. Any others are its cells, converted on the driver."""
    blocks = runner.stream("input", partial(_convert, inputs, settings, scratch, threads))
    source = _source(blocks[0], settings)
    if (place := frames.unpack_json(source.description.facts)["in_place"]) is None:
        return replace(source, copies=Records(DeltaRows, blocks))
    if isinstance(inputs, Computed):
        copies = runner.map("cells", _copy_chunks, source.n_blocks, source, inputs.matrix)
        return replace(source, copies=copies)
    # The input may have moved since it was described.
    sample = find_samples(inputs, Context(settings, Path()))[place.get("version", 0)]
    cells = source.shape[0]
    matrix = StoredMatrix(
        sample.file, place["container"], place["key"], place["layout"], (cells, place["width"])
    )
    if matrix.is_quick():
        return replace(source, original=matrix)
    copies = runner.map("cells", _copy_block, source.n_blocks, replace(source, original=matrix))
    return replace(source, copies=copies)


def describe(inputs: Inputs, settings: InputSettings, scratch: Path | None = None) -> Source:
    """What `ingest` would give, without its cells."""
    with closing(_convert(inputs, settings, scratch, 1, frozenset())) as blocks:
        first = next(blocks)
    assert first is not None
    return _source(MemoryBlock(first), settings)


def _source(block: Block, settings: InputSettings) -> Source:
    description = Description.of(block)
    facts = frames.unpack_json(description.facts)
    cells, width = facts["shape"]
    by_prefix = not reading_rules(settings.reading).infers_mitochondrial_genes
    return Source((cells, width), facts["values"], description, mitochondria_by_prefix=by_prefix)


def _copy_block(index: int, source: Source) -> DeltaRows:
    return DeltaRows.encode(source.block(index))


def _copy_chunks(index: int, source: Source, matrix: StoredChunks) -> DeltaRows:
    signed = source.values in SIGNED
    rows = clean_rows(NAME, matrix, *source.span(index), lambda: source.obs().index, signed)
    if matrix.shape != source.shape:
        rows = move_columns(rows, source.description.destination, source.shape[1])
    return DeltaRows.encode(rows)


def _convert(
    inputs: Inputs,
    settings: InputSettings,
    scratch: Path | None,
    threads: int,
    done: frozenset[int],
) -> Generator[Arrays | None]:
    with scratch_context(settings, scratch) as context:
        combined = assemble(open_samples(inputs, context), context)
        in_place = _in_place(combined, inputs, context)
        yield None if 0 in done else _describe(combined, in_place, context)
        if in_place is not None:
            return

        def convert(numbered: tuple[int, tuple[int, int]]) -> Arrays | None:
            index, span = numbered
            return None if index in done else DeltaRows.encode(combined.rows(*span)).block.load()

        yield from made_ahead(convert, enumerate(spans(combined.shape[0]), 1), threads)


def _in_place(combined: Combined, inputs: Inputs, context: Context) -> dict[str, object] | None:
    """Where any worker can slice the cells from the input itself, if it can."""
    matrix = combined.parts[0].dataset.matrix
    if isinstance(matrix, StoredChunks):
        return {"container": "dask"}
    if len(combined.parts) > 1 or not isinstance(matrix, StoredMatrix):
        return None
    # Workers need not see a download, and the run outlives it.
    if matrix.file.is_download or Path(matrix.file.location).is_relative_to(context.scratch):
        return None
    place = {"container": matrix.container, "key": matrix.key, "layout": matrix.layout}
    # Of several versions of the same cells, it may not be the first.
    version = [found.file for found in find_samples(inputs, context)].index(matrix.file)
    return {**place, "width": matrix.shape[1]} | ({"version": version} if version else {})


def _describe(combined: Combined, in_place: dict[str, object] | None, context: Context) -> Arrays:
    problem = combined.not_counts()
    facts: dict[str, Any] = {
        "shape": combined.shape,
        "values": combined.values,
        "not_counts": problem and [problem.cause, problem.remedy],
        "in_place": in_place,
        "notes": context.notes,
        "warnings": context.warnings,
    }
    facts |= {"log_base": combined.log_base} if combined.log_base else {}
    facts |= {"is_cytometry": True} if combined.parts[0].dataset.is_cytometry else {}
    colors = combined.parts[0].dataset.colors
    description = Description(
        facts=frames.pack_json(facts),
        destination=combined.parts[0].places_of_columns(),
        samples=frames.pack_json(list(map(asdict, combined.input_samples()))),
        annotation_notes=frames.pack_json(context.annotation_notes)
        if context.annotation_notes
        else OPTIONAL,
        colors=frames.pack_json(colors) if colors else OPTIONAL,
    )
    tables = {**frames.pack(combined.obs, "obs"), **frames.pack(combined.var, "var")}
    return description.with_arrays(tables).block.load()


def _compute(context: contract.Context) -> Source:
    threads = context.settings.threads or usable_cores()
    inputs = for_readers(context.inputs)
    # The tables of --obs are the metadata stage's to join.
    settings = context.settings.updated(obs=None)
    source = ingest(context.runner, inputs, settings, context.scratch, threads, context.digests)
    source.announce()
    return source


def _size(source: Source, _: Size | None) -> Size:
    cells, genes = source.shape
    middle = source.block((source.n_blocks - 1) // 2)
    return Size(cells, cells, genes, float(np.diff(middle.indptr).mean()), is_filtered=False)


def _sources(settings: Settings) -> dict[str, Any]:
    is_file = settings.libraries not in ("auto", NONE, NUMBERED)
    return {"libraries": settings.libraries} if is_file else {}


def _same_input(ours: Source, theirs: Source) -> bool:
    """Releases have stored the same cells in several ways, and notes name paths that may move."""
    if (ours.shape, ours.values) != (theirs.shape, theirs.values):
        return False
    are_stored = ours.original is None and theirs.original is None
    blocks = range(ours.n_blocks if are_stored else 0)
    # Format 1 joined the tables of --obs here, so `theirs` may have more columns.
    obs = ours.obs()
    return (
        ours.var().equals(theirs.var())
        and obs.equals(theirs.obs().reindex(columns=obs.columns))
        and all(all(map(np.array_equal, ours.block(n), theirs.block(n))) for n in blocks)
    )


def _work(size: Size, settings: Settings) -> Work:
    cells = size.input_cells
    if size.is_in_place:
        return Work(1.2e-6 * cells, 0.2, 1, 17 * cells)
    # As for Cell Ranger's HDF5 files. Text takes several times as long.
    stored = 70 * cells + BYTES_AN_ENTRY * size.entries
    return Work(4e-6 * cells + 4e-8 * size.entries, 0.2, 0.3, stored)


STAGE = contract.Stage(
    name="ingest",
    version=1,
    result=Source,
    compute=_compute,
    settings=_SETTINGS,
    sources=_sources,
    same_result=_same_input,
    reads_input=True,
    memory=lambda size, settings: MemoryEstimate(300 * size.input_cells, 20 * size.block_nonzeros),
    size=_size,
    role="source",
    work=_work,
)
