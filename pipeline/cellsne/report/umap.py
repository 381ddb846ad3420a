"""UMAP of a run's cells, to show beside t-SNE. It is slow, so it is made on request and kept."""

import io
import json
import warnings
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from zipfile import BadZipFile

import numpy as np

from cellsne.core.machine import usable_cores
from cellsne.core.stored_names import from_stored, to_stored
from cellsne.engine.stored import StoredRun
from cellsne.quality.measures import Measures, measure
from cellsne.stages import quality
from cellsne.store import manifest

FILE = manifest.UMAP
NEIGHBORS = 15
FEWEST_CELLS = 2 * NEIGHBORS

_FORMAT = 1
_MIN_DIST = 0.5


@dataclass(frozen=True)
class Umap:
    positions: np.ndarray
    measures: Measures
    description: str


def find_umap(run: StoredRun) -> Umap | None:
    """The stored UMAP, unless it is damaged or belongs to another map."""
    with suppress(FileNotFoundError, BadZipFile, EOFError, KeyError, ValueError):
        stored = np.load(io.BytesIO(run.storage.read(FILE)))
        facts = json.loads(stored["facts"].item())
        if (facts["format"], facts["of"]) == (_FORMAT, run.manifest["stages"]["quality"]):
            return Umap(
                stored["positions"], from_stored(Measures, facts["measures"]), facts["description"]
            )
    return None


def store_umap(run: StoredRun) -> None:
    """With Scanpy's defaults, and on the run's own neighbours if it holds enough of them."""
    x, graph = quality.mapped_rows(run), run["neighbors"]
    options = {}
    if graph.k >= NEIGHBORS:
        # UMAP counts each cell as its own first neighbour.
        indices, distances = graph.nearest(NEIGHBORS - 1)
        indices = np.insert(indices, 0, np.arange(len(x)), axis=1)
        options["precomputed_knn"] = indices, np.insert(distances, 0, 0, axis=1)
    with warnings.catch_warnings():
        # They speak of parts that are not used: TensorFlow, threads, and mapping new cells.
        warnings.simplefilter("ignore")
        from umap import UMAP

        dims = run.map.positions.shape[1]
        model = UMAP(NEIGHBORS, dims, min_dist=_MIN_DIST, random_state=run.settings.seed, **options)
        positions = np.nan_to_num(model.fit_transform(x))
    groups = quality.groupings(run)[run[quality.STAGE].grouping]
    facts = {
        "format": _FORMAT,
        "of": run.manifest["stages"]["quality"],
        "measures": to_stored(
            measure(x, [positions], groups, run.settings.threads or usable_cores())[0]
        ),
        "description": f"umap-learn {version('umap-learn')}, {NEIGHBORS} neighbours, "
        f"minimum distance {_MIN_DIST}",
    }
    file = io.BytesIO()
    np.savez(file, positions=positions, facts=json.dumps(facts))
    run.storage.write(FILE, [file.getvalue()])
