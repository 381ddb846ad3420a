"""A start for the map that comes from a file, or from an earlier run by cell name."""

import io
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.downloads import readable
from cellsne.core.locations import parse
from cellsne.core.records import join
from cellsne.embedding.tsne.start import Positions, checked_start, placed_near, random_start
from cellsne.errors import InputError, warn
from cellsne.readers.names.cells import CellNames
from cellsne.settings import Settings
from cellsne.stages.contract import Context, Results, find_results
from cellsne.store.manifest import read_manifest
from cellsne.store.storage import open_parent, open_storage


def is_given(settings: Settings) -> bool:
    return settings.init not in (None, "pca", "random")


def _is_file(location: str) -> bool:
    return parse(location).name.lower().endswith(".npy")


def _names(run: Results) -> pd.Index:
    return run.source.obs().index[run.kept.cell_mask()]


def _earlier_map(location: str) -> tuple[Any, np.ndarray]:
    remedy = "Give pca, random, a .npy file, or a finished run's folder."
    try:
        storage = open_storage(location)
        run = Results(Settings(), find_results(storage, read_manifest(storage)["stages"]))
        return _names(run), run.map.positions
    except InputError as error:
        raise InputError(f"--init: {error.cause}", remedy) from None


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
    place = CellNames(pd.DataFrame(index=names)).find_each_once(_names(context))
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
