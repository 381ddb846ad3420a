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
from cellsne.stages.parts.named_cells import samples_in
from cellsne.store.manifest import find_manifest, map_in, read_manifest
from cellsne.store.storage import open_parent, open_storage


def is_given(settings: Settings) -> bool:
    return settings.init not in (None, "pca", "random")


def _is_file(location: str) -> bool:
    return parse(location).name.lower().endswith(".npy")


def _names(run: Results) -> pd.Index:
    return run.source.obs().index[run.kept.cell_mask()]


def _earlier_run(location: str) -> Results:
    """`location` is a run's folder, or the file of one of its maps."""
    remedy = "Give pca, random, a .npy file, a finished run's folder, or a file of its maps/."
    try:
        folder, name = map_in(location) or (location, None)
        storage = open_storage(folder)
        manifest = read_manifest(storage) if name is None else find_manifest(storage, name)
        if not manifest:
            raise InputError(f"{location} is missing or damaged.")
        run = Results(Settings(), find_results(storage, manifest["stages"]))
        run.in_role("map")
    except InputError as error:
        raise InputError(f"--init: {error.cause}", remedy) from None
    return run


def _by_sample(run: Results) -> pd.MultiIndex:
    """The sample and the barcode of each kept cell."""
    samples = samples_in(run.source, run.source.obs().index)
    names = np.repeat([own.sample.name for own in samples], [own.sample.cells for own in samples])
    barcodes = np.concatenate([own.barcodes for own in samples])
    return pd.MultiIndex.from_arrays([names, barcodes])[run.kept.cell_mask()]


def _places(earlier: Results, run: Results) -> np.ndarray:
    """For each kept cell, its place among those of the earlier run, or -1."""
    theirs, ours = _by_sample(earlier), _by_sample(run)
    # A barcode that repeats in a new sample changes the names of all cells.
    if (
        len(ours.levels[0]) > 1
        and theirs.is_unique
        and (place := theirs.get_indexer(ours)).max() >= 0
    ):
        return place
    return CellNames(pd.DataFrame(index=_names(earlier))).find_each_once(_names(run))


def sources(settings: Settings) -> dict[str, Any]:
    """What the stage's key depends on: the positions, not where they are kept."""
    if not is_given(settings):
        return {}
    if _is_file(location := str(settings.init)):
        return {"init": location}
    earlier = _earlier_run(location)
    names, positions = _names(earlier), earlier.map.positions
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
    earlier = _earlier_run(location)
    place = _places(earlier, context)
    shared = place >= 0
    if not shared.any():
        raise InputError(
            f"--init: none of the cells is in {location}, whose names look like "
            f"{_names(earlier)[0]!r}.",
            "Start from a run that shares cell names with this input.",
        )
    positions = earlier.map.positions[place]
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
