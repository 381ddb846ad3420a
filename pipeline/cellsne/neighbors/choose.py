"""Picks a search for the metric and the size, and takes in graphs that were made elsewhere."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from cellsne.core.blocks import Runner, Workspace
from cellsne.core.records import OPTIONAL, Rows, join
from cellsne.errors import InputError
from cellsne.neighbors import blocked, metrics, residual
from cellsne.neighbors.calibration import calibrate, thresholds_for
from cellsne.neighbors.exact import sort_pairs
from cellsne.neighbors.graph import Graph, Neighbors, Order, block_count, block_span
from cellsne.neighbors.kmeans import group_size
from cellsne.neighbors.partition import partition

# Up to here the exact search costs little more than calibrating the blocked one.
EXACT_UP_TO = 16_384
# With other metrics, brute force is quicker than pynndescent's compiling up to here.
_OTHER_METRICS_EXACT_UP_TO = 5_000
_EDGES_FOR_ORDER = 10


class WholeGraph(Order, Neighbors):
    """The result of a search that is not cut into blocks."""

    recall: np.ndarray = OPTIONAL
    threads: np.ndarray = OPTIONAL


def method_for(method: str, is_fast: bool, cells: int) -> str:
    """`is_fast` says whether the metric is one of `metrics.FAST`."""
    if method != "auto":
        return method
    if is_fast:
        return "exact" if cells <= EXACT_UP_TO else "blocked"
    return "exact" if cells <= _OTHER_METRICS_EXACT_UP_TO else "pynndescent"


def search(
    runner: Runner,
    rows: Sequence[Rows],
    cells: int,
    k: int,
    *,
    metric: str | Callable = "euclidean",
    metric_params: Mapping[str, Any] | None = None,
    method: str = "auto",
    recall: float = 0.95,
    seed: int = 0,
    version: int = 2,
) -> Graph:
    """The k nearest other cells of each of the `cells` rows in the blocks' array "x"."""
    is_fast = metric in metrics.FAST and not metric_params
    method = method_for(method, is_fast, cells)
    if method == "blocked" and not is_fast:
        raise InputError(
            f'The blocked search cannot use the metric "{metric}".',
            "Use euclidean, cosine or correlation, or leave neighbors_method at auto.",
        )
    if method == "pynndescent" or not is_fast:
        arguments = rows, k, metric, metric_params or {}, seed, method == "exact"
        whole = runner.run_exclusive("arrange", _descend, *arguments)
        return _cut_up(runner, whole, cells, k, method, float(whole.recall))
    is_exact = method == "exact" or recall == 1
    if version > 1 and not is_exact:
        return _by_residuals(runner, rows, cells, k, str(metric), recall, seed)
    arranged = runner.run_exclusive(
        "arrange", blocked.arrange, rows, k, metric, 1 if is_exact else recall, seed
    )
    blocks = runner.map(
        "search", blocked.search_block, block_count(cells), arranged, cells, k, metric, is_exact
    )
    if is_exact:
        return Graph(cells, k, arranged, blocks, "exact", 1.0)
    return Graph(cells, k, arranged, blocks, method, _recall(blocks, k))


def _recall(blocks: Sequence[Neighbors], k: int) -> float:
    return float(join(blocks).hits.mean()) / k


def _by_residuals(
    runner: Runner, rows: Sequence[Rows], cells: int, k: int, metric: str, recall: float, seed: int
) -> Graph:
    """First with thresholds that nearly always reach the recall, and else with safer ones."""
    parted = partition(runner, rows, cells, metric, seed)
    truth = calibrate(runner, parted, k, seed)
    # The smaller the groups, the more of a tile is scanned beyond what the thresholds ask for.
    for prefix, miss_exponent in (
        ("", 2.1 + 170 / group_size(cells)),
        ("second-", 1.5),
        ("third-", 0.2),
    ):
        thresholds = runner.once(
            f"{prefix}thresholds", thresholds_for, truth, 1 - recall**miss_exponent
        )
        given = parted, thresholds, cells, k, metric
        blocks = runner.map(f"{prefix}search", residual.search_block, block_count(cells), *given)
        if (found := _recall(blocks, k)) >= recall:
            break
    return Graph(cells, k, parted.groups, blocks, "blocked", found)


def adopt(runner: Runner, indices: np.ndarray, distances: np.ndarray, k: int) -> Graph:
    """A graph from the nearest k of given neighbours, in any order. Index -1 pads."""
    k = min(k, indices.shape[1])
    whole = runner.once("arrange", _renumber, indices, distances, k)
    return _cut_up(runner, whole, len(indices), k, "given", None)


def _descend(workspace: Workspace, rows: Sequence[Rows], k: int, *arguments: Any) -> WholeGraph:
    from cellsne.neighbors import nndescent

    indices, distances, recall = nndescent.search(metrics.checked_rows(rows), k, *arguments)
    whole = _renumber(indices, distances, k)
    return whole.updated(recall=np.array(recall), threads=np.array(nndescent.THREADS))


def _renumber(indices: np.ndarray, distances: np.ndarray, k: int) -> WholeGraph:
    """Sorts each row, drops the cell itself, and numbers the cells breadth first."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    own = np.arange(len(indices))[:, None]
    absent = (indices < 0) | (indices == own) | ~np.isfinite(distances)
    distances = np.where(absent, np.inf, np.where(distances > 0, distances, 0)).astype(np.float32)
    distances, indices = sort_pairs(distances, np.where(absent, -1, indices).astype(np.int32))
    if (indices[:, 0] < 0).all():
        raise InputError("No cell has a neighbour.", "Check the neighbour graph or the metric.")
    near = np.where(indices < 0, own, indices)[:, :_EDGES_FOR_ORDER]
    starts = np.arange(len(near) + 1) * near.shape[1]
    links = scipy.sparse.csr_array(
        (np.ones(near.size, bool), near.ravel(), starts), (len(near),) * 2
    )
    cell = reverse_cuthill_mckee(links).astype(np.int32)
    row = np.full(len(cell) + 1, -1, np.int32)
    row[cell] = np.arange(len(cell))
    return WholeGraph(cell=cell, index=row[indices[cell, :k]], distance=distances[cell, :k])


def _slice(index: int, whole: WholeGraph, cells: int) -> Neighbors:
    own = whole.rows(*block_span(index, cells))
    return Neighbors(index=own.index, distance=own.distance)


def _cut_up(
    runner: Runner, whole: WholeGraph, cells: int, k: int, method: str, recall: float | None
) -> Graph:
    blocks = runner.map("search", _slice, block_count(cells), whole, cells)
    return Graph(cells, k, whole, blocks, method, recall)
