"""A start for the map that comes from a file, or from an earlier run by cell name."""

import io
from typing import Any

import numpy as np

from cellsne.core.downloads import readable
from cellsne.core.locations import parse
from cellsne.core.records import join
from cellsne.embedding.tsne.embed import Embedding
from cellsne.embedding.tsne.start import Positions, checked_start, placed_near, random_start
from cellsne.errors import InputError, warn
from cellsne.readers.source import Source
from cellsne.settings import Settings
from cellsne.stages.contract import Context
from cellsne.stages.filter import Filtered
from cellsne.store.completion import find_result
from cellsne.store.manifest import read_manifest
from cellsne.store.storage import open_parent, open_storage


def is_given(settings: Settings) -> bool:
    return settings.init not in (None, "pca", "random")


def _is_file(location: str) -> bool:
    return parse(location).name.lower().endswith(".npy")


def _names(source: Source, filtered: Filtered) -> Any:
    return source.obs().index[filtered.cell_mask()]


def _earlier_map(location: str) -> tuple[Any, np.ndarray]:
    remedy = "Give pca, random, a .npy file, or a finished run's folder."
    try:
        storage = open_storage(location)
        folders = read_manifest(storage)["stages"]
    except InputError as error:
        raise InputError(f"--init: {error.cause}", remedy) from None
    source = find_result(storage, folders["ingest"], Source)
    filtered = find_result(storage, folders["filter"], Filtered)
    embedding = find_result(storage, folders["embed"], Embedding)
    if source is None or filtered is None or embedding is None:
        raise InputError("--init: The run has no finished embed stage.", remedy)
    return _names(source, filtered), embedding.positions


def sources(settings: Settings) -> dict[str, Any]:
    """What the stage's key depends on: the positions, not where they are kept."""
    if not is_given(settings):
        return {}
    if _is_file(location := str(settings.init)):
        return {"init": location}
    names, positions = _earlier_map(location)
    return {"init": [np.frombuffer("\0".join(names).encode(), np.uint8), positions]}


def _read_file(location: str) -> np.ndarray:
    storage, name = open_parent(readable(location))
    try:
        return np.lib.format.read_array(io.BytesIO(storage.read(name)), allow_pickle=False)
    except (ValueError, EOFError):
        raise InputError(
            f"--init: {location} is not an array of numbers in NumPy's format.",
            "Write it with numpy.save.",
        ) from None


def _match_cells(context: Context, location: str) -> np.ndarray:
    """Shared cells keep their places; the others start among their nearest shared cells."""
    names, earlier = _earlier_map(location)
    place = names.get_indexer(_names(context.source, context.kept))
    shared = place >= 0
    if not shared.any():
        raise InputError(
            f"--init: none of the cells is in {location}, whose names look like {names[0]!r}.",
            "Start from a run that shares cell names with this input.",
        )
    positions = earlier[place]
    if not shared.all():
        warn(f"{np.sum(~shared):,} cells are not in {location}; they start by similar cells.")
        x = join(context.representation).x
        near = placed_near(x[~shared], x[shared], positions[shared])
        positions[~shared] = near + random_start(len(near), near.shape[1], context.settings.seed)
    return positions


def load(context: Context) -> Positions:
    location = str(context.settings.init)
    positions = _read_file(location) if _is_file(location) else _match_cells(context, location)
    cells, dims = context.kept.cells, context.settings.dims
    return Positions(positions=checked_start(positions, cells, dims))
