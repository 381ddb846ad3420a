"""Ingest: describe the input, and copy it into blocks of cells unless it is quick to read as is."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

import numpy as np

from cellsne.core import frames
from cellsne.core.ahead import made_ahead
from cellsne.core.blocks import Runner
from cellsne.core.machine import usable_cores
from cellsne.core.records import OPTIONAL, Arrays, Block, MemoryBlock, Records
from cellsne.core.sparse import SparseRows, compact
from cellsne.execution.budget import MemoryEstimate
from cellsne.readers.dataset import Context
from cellsne.readers.matrices.containers import StoredMatrix
from cellsne.readers.opening import (
    Inputs,
    assemble,
    find_samples,
    open_samples,
    scratch_context,
)
from cellsne.readers.samples.combine import Combined
from cellsne.readers.source import Description, Source, spans
from cellsne.settings import Settings
from cellsne.settings.inputs import InputSettings
from cellsne.stages import contract
from cellsne.stages.contract import Size, for_readers
from cellsne.stages.published import Work


def ingest(
    runner: Runner,
    inputs: Inputs,
    settings: InputSettings,
    scratch: Path | None = None,
    threads: int = 1,
) -> Source:
    """The first block describes the input. Any others are its cells, converted on the driver."""
    blocks = runner.stream("input", partial(_convert, inputs, settings, scratch, threads))
    source = _source(blocks[0], settings)
    if (place := frames.unpack_json(source.description.facts)["in_place"]) is None:
        return replace(source, copies=Records(SparseRows, blocks))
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
    is_literal = settings.reading == "literal"
    return Source((cells, width), facts["values"], description, is_literal=is_literal)


def _copy_block(index: int, source: Source) -> SparseRows:
    return compact(source.block(index))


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
            return None if index in done else compact(combined.rows(*span)).block.load()

        yield from made_ahead(convert, enumerate(spans(combined.shape[0]), 1), threads)


def _in_place(combined: Combined, inputs: Inputs, context: Context) -> dict[str, object] | None:
    """Where any worker can slice the cells from the input itself, if it can."""
    matrix = combined.parts[0].dataset.matrix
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
    facts = {
        "shape": combined.shape,
        "values": combined.values,
        "not_counts": problem and [problem.cause, problem.remedy],
        "in_place": in_place,
        "notes": context.notes,
        "warnings": context.warnings,
    }
    colors = combined.parts[0].dataset.colors
    description = Description(
        facts=frames.pack_json(facts),
        destination=combined.parts[0].destination,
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
    source = ingest(context.runner, inputs, settings, context.scratch, threads)
    source.announce()
    return source


def _size(source: Source, _: Size | None) -> Size:
    cells, genes = source.shape
    middle = source.block((source.n_blocks - 1) // 2)
    return Size(cells, cells, genes, float(np.diff(middle.indptr).mean()), is_filtered=False)


def _work(size: Size, settings: Settings) -> Work:
    cells, copied = size.input_cells, 0 if size.is_in_place else size.entries
    return Work(3.5e-6 * cells + 4e-8 * copied, 0.2, 1, 17 * cells + 5 * copied)


STAGE = contract.Stage(
    name="ingest",
    version=1,
    result=Source,
    compute=_compute,
    settings=tuple(field.name for field in fields(InputSettings) if field.name != "obs"),
    reads_input=True,
    memory=lambda size, settings: MemoryEstimate(300 * size.input_cells, 20 * size.block_nonzeros),
    size=_size,
    role="source",
    work=_work,
)
