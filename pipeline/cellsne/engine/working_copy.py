"""A compact copy of an input that is read in place, which lasts only as long as the run.

The first pass over the input writes it, at a quarter of the size, and the later ones read it in
place of the input. It changes no result, so a block that is missing or damaged is just read again.
"""

import shutil
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace

from cellsne.core.sparse import Csr
from cellsne.engine import graph
from cellsne.readers.matrices.delta_rows import BYTES_AN_ENTRY, DeltaRows
from cellsne.readers.source import Source
from cellsne.settings import Settings
from cellsne.stages import filter, markers, qc
from cellsne.stages.contract import Size
from cellsne.store.blocks import StoredBlocks
from cellsne.store.manifest import SCRATCH
from cellsne.store.storage import Storage, StorageError

FOLDER = f"{SCRATCH}/counts"
# Either can be the first to read every cell.
WRITERS = (qc.STAGE, filter.STAGE)
# A smaller input stays in the page cache of any machine.
_FEWEST_ENTRIES = 50_000_000
# The disk must have room for this many copies, since the stages need about three times one.
_ROOM = 5


@dataclass(frozen=True)
class CopiedSource(Source):
    working_copy: StoredBlocks = field(kw_only=True)
    is_writing: bool = field(kw_only=True)

    def block(self, index: int) -> Csr:
        with suppress(StorageError):
            return DeltaRows.of(self.working_copy[index]).to_csr()
        rows = super().block(index)
        if self.is_writing:
            self.working_copy[index].write(DeltaRows.encode(rows).block.load(), zipped=True)
        return rows


def bytes_of(size: Size, settings: Settings) -> float:
    """The size of the copy. Zero where none is made, as in a run that stops before the markers."""
    pays = size.entries >= _FEWEST_ENTRIES and markers.STAGE in graph.requested(settings)
    return BYTES_AN_ENTRY * size.entries * (pays and size.is_in_place)


def with_copy(source: Source, storage: Storage, folder: str, need: float) -> Source:
    """The source that the ingest stage stored in `folder`, writing a copy if that can be done."""
    if (
        not need
        or source.original is None
        or source.values != "counts"
        or storage.local is None
        or shutil.disk_usage(storage.local).free < _ROOM * need
    ):
        return source
    own = {each.name: getattr(source, each.name) for each in fields(Source)}
    blocks = StoredBlocks(storage, f"{FOLDER}/{folder}", source.n_blocks)
    return CopiedSource(**own, working_copy=blocks, is_writing=True)


def read_only(source: Source) -> Source:
    return replace(source, is_writing=False) if isinstance(source, CopiedSource) else source


def remove(storage: Storage, threads: int) -> None:
    with suppress(StorageError):
        storage.remove_on_threads(FOLDER, threads)
