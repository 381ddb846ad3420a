"""The umap stage: a second layout of the cells, from the run's neighbour graph."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np

from cellsne.core.blocks import Workspace
from cellsne.core.frames import pack_json, unpack_json
from cellsne.core.records import Record
from cellsne.core.stored_names import to_stored
from cellsne.errors import InputError
from cellsne.quality.measures import measure
from cellsne.stages import neighbors, quality
from cellsne.stages.contract import Context, Results, Stage
from cellsne.stages.published import Layout

NEIGHBORS = 15
FEWEST_CELLS = 2 * NEIGHBORS
_MIN_DIST = 0.5


class UmapLayout(Record):
    positions: np.ndarray
    measures: np.ndarray  # JSON


@dataclass(frozen=True)
class Umap:
    layout: UmapLayout
    library: str


def _compute(context: Context) -> Umap:
    if context.kept.cells < FEWEST_CELLS:
        raise InputError(f"UMAP needs {FEWEST_CELLS} cells or more.", "Leave out --umap.")
    run = Results(context.settings, context.finished)
    layout = context.runner.run_exclusive("layout", _lay_out, run)
    return Umap(layout, f"umap-learn {version('umap-learn')}")


def _lay_out(workspace: Workspace, run: Results) -> UmapLayout:
    """With Scanpy's defaults, and on the run's own neighbours if it holds enough of them."""
    x, graph = quality.mapped_rows(run), run[neighbors.STAGE]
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
    measures = to_stored(measure(x, [positions], groups, workspace.threads)[0])
    return UmapLayout(positions=positions, measures=pack_json(measures))


def _layouts(run: Results) -> Iterator[Layout]:
    layout = run[STAGE].layout
    yield Layout("UMAP", "X_umap", layout.positions, unpack_json(layout.measures))


def _methods(run: Results) -> Iterator[str]:
    yield (
        f"A UMAP was made by {run[STAGE].library}, with {NEIGHBORS} neighbours and a minimum "
        f"distance of {_MIN_DIST}."
    )


STAGE: Stage[Umap] = Stage(
    name="umap",
    version=1,
    result=Umap,
    compute=_compute,
    reads=(quality.STAGE,),
    settings=("umap",),
    applies=lambda settings: settings.umap,
    is_exclusive=True,
    layouts=_layouts,
    methods=_methods,
)
