"""An AnnData with a Dask-backed matrix as the input: each chunk is computed once, by a worker.

The fingerprint, the description and the copy all read the stored chunks. So they agree even if the
array would come out differently a second time, and no chunk passes through the driver.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from cellsne.core.records import Records
from cellsne.core.sparse import SparseRows
from cellsne.engine.driver import Driver
from cellsne.engine.request import Request
from cellsne.execution.budget import MemoryEstimate
from cellsne.readers.matrices import chunked
from cellsne.readers.matrices.held import Computed, check_array, chosen_array, is_anndata
from cellsne.store.blocks import StoredBlock, StoredBlocks
from cellsne.store.manifest import SCRATCH
from cellsne.store.storage import StorageError

_FOLDER = f"{SCRATCH}/chunks"


def is_dask_backed(request: Request) -> bool:
    data = request.inputs[0]
    return is_anndata(data) and chunked.is_dask(chosen_array(data, request.settings)[1])


@contextmanager
def computed(request: Request, driver: Driver) -> Iterator[Request]:
    """The same request, of an AnnData whose matrix lies in the run folder until this ends."""
    [adata] = request.inputs
    path, array = chosen_array(adata, request.settings)
    check_array(array)
    chunks = chunked.chunks_of(array)
    blocks = StoredBlocks(request.storage, _FOLDER, len(chunks))
    digests: dict[int, bytes] = {}

    def note(outcome: tuple[int, bytes]) -> None:
        digests[outcome[0]] = outcome[1]
        driver.lock.check()
        driver.observer.advanced("chunks", len(digests), len(chunks))

    driver.observer.started("ingest")
    driver.executor.begin("ingest", MemoryEstimate(), stored=False)
    driver.executor.begin_step("chunks")
    request.storage.remove(_FOLDER)
    try:
        calls = [(index, chunk, blocks[index]) for index, chunk in enumerate(chunks)]
        driver.executor.each_delayed(_store, calls, note)
        digest = chunked.digest_chunks(array, (digests[index] for index in sorted(digests)))
        matrix = chunked.StoredChunks(array.chunks, Records(SparseRows, blocks), digest)
        yield replace(request, inputs=(Computed(adata, path, matrix),))
    finally:
        remove_chunks(request)


def remove_chunks(request: Request) -> None:
    with suppress(StorageError):
        request.storage.remove(_FOLDER)


def _store(index: int, chunk: Any, block: StoredBlock) -> tuple[int, bytes]:
    rows = chunked.as_rows(chunk)
    block.write(rows.block.load(), zipped=True)
    return index, chunked.digest_rows(rows)
