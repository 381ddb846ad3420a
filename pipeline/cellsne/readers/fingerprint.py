"""A digest of the input's content. Moving or touching a file keeps it; changing a byte does not."""

from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh3_128

from cellsne.core import frames
from cellsne.readers.contract import Found
from cellsne.readers.dataset import Context
from cellsne.readers.formats.annotated import ZARR
from cellsne.readers.io.files import File, reading
from cellsne.readers.matrices.chunked import StoredChunks, digest_dask, is_dask
from cellsne.readers.matrices.held import HeldMatrix, chosen_parts, in_memory, is_anndata
from cellsne.readers.opening import Inputs, as_files, find_samples
from cellsne.readers.samples.folders import sample_name
from cellsne.readers.source import spans
from cellsne.settings.inputs import InputSettings, as_tuple

_PIECE_BYTES = 64 * 2**20
# Small enough to be hashed while it is still in the processor's cache.
_BUFFER_BYTES = 2**19


def _found(inputs: Inputs, settings: InputSettings) -> list[Found]:
    # Finding samples writes nothing, so it needs no scratch folder of its own.
    return [] if is_anndata(inputs) else find_samples(inputs, Context(settings, Path()))


def _parts(sample: Found) -> list[File]:
    return [*sample.files, *filter(None, [sample.metadata])]


def input_files(inputs: Inputs, settings: InputSettings, *, searched: bool = True) -> list[File]:
    """Every file and folder that a run reads. `searched` adds the folders that it only looks in."""
    if is_anndata(inputs):
        files = [File.at(inputs.filename)] if inputs.filename else []
    else:
        files = [file for file in as_files(inputs) if searched or not file.is_folder()]
    files += [file for sample in _found(inputs, settings) for file in _parts(sample)]
    files += map(File.at, as_tuple(settings.obs))
    return list({file.location: file for file in files}.values())


def input_paths(inputs: Inputs, settings: InputSettings) -> list[str]:
    return [file.location for file in input_files(inputs, settings)]


class Digests(NamedTuple):
    whole: str
    # Of each sample's own files, by the location of its matrix.
    of_samples: dict[str, str]


def fingerprint(
    inputs: Inputs,
    settings: InputSettings,
    threads: int = 1,
    *,
    with_tables: bool = False,
    with_revisions: bool = True,
) -> str:
    """The hash of the counts. Folders of format 1 recorded it `with_tables`, those of --obs.

    Up to release 0.3, it was recorded without the revisions of the readers.
    """
    return digests(
        inputs, settings, threads, with_tables=with_tables, with_revisions=with_revisions
    ).whole


def digests(
    inputs: Inputs,
    settings: InputSettings,
    threads: int = 1,
    *,
    with_tables: bool = False,
    with_revisions: bool = True,
) -> Digests:
    samples = _found(inputs, settings)
    # Whatever reaches the result besides the bytes: sample names, and a sheet's columns.
    labels: list[Any] = [_digest_anndata(inputs, settings)] if is_anndata(inputs) else []
    # Each file, with the digest of the sample whose counts it holds.
    files, of_samples = [], {}
    for sample in samples:
        is_named = len(samples) > 1 or sample.columns is not None
        labels.append([sample.name if is_named else "", sample.columns, list(sample.companions)])
        parts = [(file, _contents(file)) for file in _parts(sample)]
        inner = [
            f"/{file.path_in(sample.file)}" for file, _ in parts[0][1] if sample.format is ZARR
        ]
        labels += [inner] * (sample.format is ZARR)
        revision = [sample.format.revision] * bool(with_revisions and sample.format.revision)
        labels += revision
        own = xxh3_128(frames.pack_json([list(sample.companions), inner, *revision]).data)
        of_samples[sample.file.location] = own
        files += [
            (each, None if f is sample.metadata else own) for f, part in parts for each in part
        ]
    for file in map(File.at, as_tuple(settings.obs) if with_tables else ()):
        labels.append(sample_name(file) if len(samples) > 1 else "")
        files += [(each, None) for each in _contents(file)]
    whole = xxh3_128(frames.pack_json(labels).data)
    pieces = [((*each, start), owner) for each, owner in files for start in _piece_starts(*each)]
    with ThreadPoolExecutor(threads) as pool:
        found = pool.map(lambda piece: _digest_piece(*piece[0]), pieces)
        for (_, owner), piece in zip(pieces, found, strict=True):
            for digest in filter(None, (whole, owner)):
                digest.update(piece)
    hashes = {location: digest.hexdigest() for location, digest in of_samples.items()}
    return Digests(f"xxh3-128:{whole.hexdigest()}", hashes)


def _contents(file: File) -> list[tuple[File, dict[str, Any]]]:
    with reading(file.name):
        return list(file.contents().items())


def _piece_starts(file: File, facts: dict[str, Any]) -> range:
    return range(0, max(1, facts["size"]) if file.is_local else 1, _PIECE_BYTES)


def _digest_piece(file: File, facts: dict[str, Any], start: int) -> bytes:
    """The hash of one piece of a local file, or of the whole of a remote one."""
    if facts.get("etag"):
        # Object stores tag each version of an object, which saves fetching it.
        return xxh3_128(f"{facts['etag']} {facts['size']}".encode()).digest()
    digest = xxh3_128(str(start).encode())
    reads = range(_PIECE_BYTES // _BUFFER_BYTES) if file.is_local else count()
    with reading(file.name), file.open() as stored:
        stored.seek(start)
        for _ in reads:
            if not (content := stored.read(_BUFFER_BYTES)):
                break
            digest.update(content)
    return digest.digest()


def _digest_anndata(adata: Any, settings: InputSettings) -> str:
    _, matrix, var = chosen_parts(adata, settings)
    digest = xxh3_128(f"{matrix.shape} {getattr(matrix, 'format', '')}".encode())

    def add(*arrays: np.ndarray) -> None:
        for array in arrays:
            digest.update(f"{array.dtype} {array.shape}".encode())
            digest.update(np.ascontiguousarray(array).data)

    add(*frames.pack(in_memory(adata.obs), "obs").values(), *frames.pack(var, "var").values())
    if isinstance(matrix, StoredChunks):
        digest.update(matrix.digest)
    elif is_dask(matrix):
        digest.update(digest_dask(matrix))
    elif hasattr(matrix, "indptr"):
        add(matrix.indptr, matrix.indices, matrix.data)
    else:
        held = HeldMatrix(matrix.tocsr() if hasattr(matrix, "tocsr") else matrix)
        for start, stop in spans(matrix.shape[0]):
            add(
                *(
                    [matrix[start:stop]]
                    if isinstance(matrix, np.ndarray)
                    else held.rows(start, stop)
                )
            )
    return digest.hexdigest()
