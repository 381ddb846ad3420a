"""Sets how far the blocked search looks, from the true neighbours of a sample of cells."""

from collections.abc import Sequence

import numpy as np

from cellsne.core.blocks import Runner
from cellsne.core.records import Record, join
from cellsne.kernels.arguments import typed
from cellsne.kernels.neighbors import search
from cellsne.neighbors import exact
from cellsne.neighbors.partition import Partition
from cellsne.neighbors.residual import Thresholds, remoteness, scan_exactly

# Cells on which the recall is measured, and others on which the thresholds are set.
_TESTED, _CALIBRATING = 400, 500


class Sample(Record):
    row: np.ndarray
    x: np.ndarray
    bound: np.ndarray  # the k-th squared distance within its own district


class Pairs(Record):
    """Pairs of a sampled cell and another within its bound. u and r are their residuals."""

    query: np.ndarray
    row: np.ndarray
    squared: np.ndarray
    product: np.ndarray  # 2 u·r
    lengths: np.ndarray  # |u|² + |r|²


class Truth(Record):
    """What exact search found for each sampled cell."""

    row: np.ndarray
    is_tested: np.ndarray
    bound: np.ndarray  # its k-th squared distance
    # (cells, k): the thresholds that each of its neighbours needs.
    alignment: np.ndarray
    remoteness: np.ndarray


def calibrate(runner: Runner, partition: Partition, k: int, seed: int) -> Truth:
    cells, districts = int(partition.first_row[-1]), len(partition.districts)
    drawn = np.random.default_rng([seed, 2]).choice(
        cells, min(cells, _TESTED + _CALIBRATING), replace=False
    )
    rows = np.sort(drawn)
    parts = runner.map("sample", _sample, districts, partition, rows, k)
    sample = runner.once("whole-sample", _whole_sample, parts)
    pairs = runner.map("pairs", _pairs, districts, partition, sample, k)
    is_tested = np.isin(rows, drawn[: len(drawn) * _TESTED // (_TESTED + _CALIBRATING) or 1])
    return runner.once("truth", _truth, partition, sample, pairs, is_tested, k)


def thresholds_for(truth: Truth, misses: float) -> Thresholds:
    """Those that would each miss this share of the neighbours, if every bound were tight.

    The search misses far fewer: bounds start loose, and cells share the tiles that they scan.
    """
    is_tested = truth.is_tested
    alignment, remote = (
        np.quantile(needed[~is_tested], max(1 - misses, 0), method="higher")
        for needed in (truth.alignment, truth.remoteness)
    )
    return Thresholds(
        alignment=np.array(alignment, np.float32),
        remoteness=np.array(remote),
        tested_row=truth.row[is_tested],
        tested_bound=truth.bound[is_tested],
    )


def _groups_of(number: int, partition: Partition) -> tuple[slice, np.ndarray, np.ndarray]:
    """A district's range of groups, their first rows and their sizes."""
    first, stop = partition.first_group[number : number + 2]
    bounds = partition.first_row[first : stop + 1]
    return slice(first, stop), bounds, np.diff(bounds)


def _sample(number: int, partition: Partition, rows: np.ndarray, k: int) -> Sample:
    x, (_, first_row, sizes) = partition.districts[number].x, _groups_of(number, partition)
    rows = rows[(first_row[0] <= rows) & (rows < first_row[-1])]
    queries, best = x[rows - first_row[0]], search.new_nearest(rows, k)
    if len(rows):
        scan_exactly(
            queries, np.ones((len(sizes), len(rows)), bool), x, first_row[:-1], sizes, best, k
        )
        search.settle(best, k)
    return Sample(row=rows, x=queries, bound=best.bound)


def _whole_sample(parts: Sequence[Sample]) -> Sample:
    joined = join(parts)
    return Sample(row=joined.row, x=joined.x, bound=joined.bound)


def _pairs(number: int, partition: Partition, sample: Sample, k: int) -> Pairs:
    district, (groups, first_row, sizes) = (
        partition.districts[number],
        _groups_of(number, partition),
    )
    x, queries, rows = district.x, typed(sample.x), sample.row
    best = search.new_nearest(rows, k)
    best.bound[:] = np.nextafter(sample.bound, np.inf)
    # The triangle inequality, with room for rounding.
    to_centers = exact.squared_distances(partition.center[groups], exact.to_tiles(queries))
    reach = 1.001 * (np.sqrt(best.bound) + district.radius[:, None])
    visits = np.sqrt(to_centers[:, : len(rows)]) <= reach
    scan_exactly(queries, visits, x, first_row[:-1], sizes, best, k)
    search.settle(best, k)
    query, place = np.nonzero(np.arange(k) < best.held[:, None])
    found = best.found[query, place]
    own = queries - partition.center[partition.group_of(rows)]
    other = x[found - first_row[0]] - partition.center[partition.group_of(found)]
    return Pairs(
        query=query.astype(np.int32),
        row=found,
        squared=best.squared[query, place],
        product=2 * (own[query] * other).sum(axis=1),
        lengths=np.square(own).sum(axis=1)[query] + district.squared[found - first_row[0]],
    )


def _truth(
    partition: Partition, sample: Sample, parts: Sequence[Pairs], is_tested: np.ndarray, k: int
) -> Truth:
    pairs, rows = join(parts), sample.row
    query, squared = pairs.query, pairs.squared
    order = np.argsort(query.astype(np.int64) << 32 | squared.view(np.int32), kind="stable")
    nearest = order[np.searchsorted(query[order], np.arange(len(rows)))[:, None] + np.arange(k)]
    bound, own = squared[nearest[:, -1:]], partition.group_of(rows)[:, None]
    other = partition.group_of(pairs.row[nearest])
    alignment = (squared[nearest] + pairs.product[nearest] - bound) / (
        pairs.lengths[nearest].astype(float) + 1e-200
    )
    center = partition.center
    apart = np.array(
        [np.square(center[b] - center[a]).sum(axis=1) for a, b in zip(own, other, strict=True)]
    )
    residual = np.square(sample.x - center[own[:, 0]]).sum(axis=1, keepdims=True)
    remote = remoteness(apart, residual, partition.groups.variance[other], bound)
    # A cell's own group is always searched in full.
    return Truth(
        row=rows,
        is_tested=is_tested,
        bound=bound[:, 0],
        alignment=np.clip(np.where(own == other, -1, alignment), -1, 1),
        remoteness=np.where(own == other, -1, remote),
    )
