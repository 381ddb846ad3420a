"""Harmony's rounds. Each pass is a sum over blocks of cells, followed by a small update.

A round softly clusters the corrected cells, with a bias that mixes the batches of each cluster.
It then finds each batch's offset in each cluster, and takes those from the uncorrected cells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cellsne.core import elementary
from cellsne.core.blocks import InMemory, Runner, Workspace
from cellsne.core.records import OPTIONAL, Record, Rows, join, take_rows
from cellsne.neighbors.exact import squared_distances, to_tiles
from cellsne.neighbors.kmeans import closest
from cellsne.preprocess.harmony.cells import ByBatch, unit
from cellsne.preprocess.harmony.offsets import batch_offsets, by_level, expected_counts, noise_of
from cellsne.preprocess.sums import add_up, shares_of

# Harmony's own rule: a cluster for every 30 cells, and at most 100.
CELLS_A_CLUSTER = 30
MOST_CLUSTERS = 100
MOST_ROUNDS = 8
SWEEPS = 2
# It ends once a round has moved the cells by under this share of their distance from the origin.
TOLERANCE = 0.01
# Fewer cells are corrected in a second or two, which is not worth storing every pass for.
ONE_TASK_UP_TO = 50_000
_SEEDING_CELLS = 20_000
_LLOYD_ROUNDS = 10


class Design(Record):
    batch: np.ndarray  # of each cell
    levels: np.ndarray  # (keys, batches): each batch's level of each key
    first: np.ndarray  # the cell with which each block begins, and the number of cells
    squares: np.ndarray  # for each component, the sum of the cells' squares


class Clustering(Record):
    centers: np.ndarray  # (clusters, dims), of length 1
    bias: np.ndarray  # (batches, clusters)


class Offsets(Record):
    offsets: np.ndarray  # (batches, clusters, dims)


class Sums(Record):
    """Sums over the cells of one task, weighted by their shares in the clusters."""

    batches: np.ndarray  # that it has
    counts: np.ndarray  # (those batches, clusters)
    directions: np.ndarray  # (clusters, dims)
    # Only in a round's last sweep.
    uncorrected: np.ndarray = OPTIONAL  # (those batches, clusters, dims)
    squared_shares: np.ndarray = OPTIONAL


class Moved(Rows):
    change: np.ndarray  # the sum of the squared moves since the last round


class Whole(Rows):
    first: np.ndarray


@dataclass(frozen=True)
class _Cells:
    design: Design
    uncorrected: Sequence[Rows]
    corrected: Sequence[Rows]

    def blocks(self, numbers: Sequence[int]) -> Iterator[tuple[int, ByBatch, np.ndarray]]:
        """Each block's number, its order by batch, and its corrected rows in that order."""
        for number in numbers:
            span = self.design.rows(number, number + 2).first.tolist()
            by_batch = ByBatch.of(self.design.rows(*span).batch)
            yield number, by_batch, self.corrected[number].x[by_batch.order]


def correct(
    runner: Runner, rows: Sequence[Rows], design: Design, theta: float, seed: int
) -> Sequence[Rows]:
    """The corrected rows, cut as `rows` are. `design` is from `design_of`."""
    if design.first[-1] > ONE_TASK_UP_TO:
        return _rounds(runner, rows, design, theta, seed)
    whole = runner.run_exclusive("whole", _in_one_task, rows, design, theta, seed)
    return runner.map("corrected", _cut, len(rows), whole)


def design_of(rows: Sequence[Rows], keys: Sequence[np.ndarray]) -> Design:
    """Each of `keys` numbers every cell's level of one key from 0."""
    batch = np.zeros(len(keys[0]), np.int64)
    for level in keys:
        pairs = batch * (level.max() + 1) + level
        _, example, batch = np.unique(pairs, return_index=True, return_inverse=True)
    sizes, squares = [0], []
    for block in rows:
        sizes.append(len(x := block.x))
        squares.append(np.square(x, dtype=np.float64).sum(axis=0))
    return Design(
        batch=batch.astype(np.int32),
        levels=np.array([level[example] for level in keys if level.any()], np.int32),
        first=np.cumsum(sizes),
        squares=add_up(squares),
    )


def _in_one_task(
    workspace: Workspace, rows: Sequence[Rows], design: Design, theta: float, seed: int
) -> Whole:
    held, design = [Rows(x=block.x) for block in rows], design.updated()
    corrected = _rounds(InMemory(workspace.threads), held, design, theta, seed)
    return Whole(x=join(corrected).x, first=design.first)


def _cut(index: int, whole: Whole) -> Rows:
    return Rows(x=whole.rows(*whole.rows(index, index + 2).first.tolist()).x)


def _rounds(
    runner: Runner, rows: Sequence[Rows], design: Design, theta: float, seed: int
) -> Sequence[Rows]:
    cells, tasks = _Cells(design, rows, rows), shares_of(len(rows))
    clustering = runner.once("start", _start, rows, design, seed)
    for number in range(1, MOST_ROUNDS + 1):
        for sweep in range(1, SWEEPS + 1):
            step, used = f"round{number}-sweep{sweep}", clustering
            sums = runner.map(step, _sum, len(tasks), tasks, cells, used, sweep == SWEEPS)
            clustering = runner.once(f"{step}-clusters", _recluster, sums, used, design, theta)
        offsets = runner.once(f"round{number}-offsets", _offsets, sums, design)
        moved = runner.map(f"round{number}", _move, len(rows), cells, used, offsets)
        cells = replace(cells, corrected=moved)
        if join(moved).change.sum() < TOLERANCE**2 * design.squares.sum():
            break
    return cells.corrected


def seed_centers(rows: Sequence[Rows], cells: int, seed: int) -> np.ndarray:
    """The first centres: k-means++ and a few of Lloyd's rounds, on a sample's directions."""
    rng = np.random.default_rng([seed, 11])
    drawn = rng.choice(cells, min(cells, _SEEDING_CELLS), replace=False)
    x = unit(take_rows(rows, np.sort(drawn)))
    tiles, chosen, gaps = to_tiles(x), [int(rng.integers(len(x)))], np.full(len(x), np.inf)
    while len(chosen) < min(max(round(cells / CELLS_A_CLUSTER), 2), MOST_CLUSTERS):
        gaps = np.minimum(gaps, squared_distances(x[chosen[-1:]], tiles)[0, : len(x)])
        reach = np.cumsum(gaps)
        chosen.append(min(int(np.searchsorted(reach, rng.random() * reach[-1])), len(x) - 1))
    centers = x[chosen]
    for _ in range(_LLOYD_ROUNDS):
        members = ByBatch.of(closest(x, centers))
        centers[members.batches] = unit(np.add.reduceat(x[members.order], members.runs[:, 0]))
    return centers


def _start(rows: Sequence[Rows], design: Design, seed: int) -> Clustering:
    centers = seed_centers(rows, int(design.first[-1]), seed)
    return Clustering(centers=centers, bias=np.zeros((design.levels.shape[1], len(centers))))


def _sum(
    task: int, tasks: list[range], cells: _Cells, clustering: Clustering, is_last: bool
) -> Sums:
    centers, bias = clustering.centers, clustering.bias
    start, stop = cells.design.first[[tasks[task].start, tasks[task].stop]].tolist()
    batches = np.unique(cells.design.rows(start, stop).batch)
    counts, directions = np.zeros((len(batches), len(centers))), np.zeros(centers.shape)
    uncorrected, squared = np.zeros((len(batches) * is_last, *centers.shape), np.float32), 0.0
    for number, by_batch, corrected in cells.blocks(tasks[task]):
        own, x = np.searchsorted(batches, by_batch.batches), unit(corrected)
        shares, found = by_batch.assign(x, centers, bias)
        counts[own] += found
        directions += by_batch.sums(x, shares, len(centers), pooled=True)[0]
        if is_last:
            x = cells.uncorrected[number].x[by_batch.order]
            uncorrected[own] += by_batch.sums(x, shares, len(centers))
            squared += float(np.square(shares).sum())
    sums = Sums(batches=batches, counts=counts, directions=directions)
    return (
        sums.updated(uncorrected=uncorrected, squared_shares=np.array([squared]))
        if is_last
        else sums
    )


def _of_all_batches(parts: Sequence[Sums], name: str, design: Design) -> np.ndarray:
    total = np.zeros((design.levels.shape[1], *parts[0].block[name].shape[1:]))
    for part in parts:
        total[part.batches] += part.block[name]
    return total


def _recluster(parts: Sequence[Sums], last: Clustering, design: Design, theta: float) -> Clustering:
    """A cluster repels the batches that it has too many of, and attracts the others."""
    counts, wanted = _of_all_batches(parts, "counts", design), np.zeros(last.bias.shape)
    for level in design.levels:
        seen = by_level(counts, level)
        due = expected_counts(seen)
        wanted += theta * elementary.log((2 * due + 1) / (seen + due + 1))[level]
    # All cells move at once, and would swing to and fro if the bias went the whole way.
    step = 1 / (1 + max(theta * len(design.levels) / 2, 1))
    centers = unit(add_up(part.directions for part in parts))
    return Clustering(centers=centers, bias=last.bias + step * (wanted - last.bias))


def _offsets(parts: Sequence[Sums], design: Design) -> Offsets:
    counts, sums = (_of_all_batches(parts, name, design) for name in ("counts", "uncorrected"))
    noise = noise_of(counts, sums, design.squares, join(parts).squared_shares.sum())
    offsets = batch_offsets(counts, sums, noise, list(design.levels))
    return Offsets(offsets=offsets.astype(np.float32))


def _move(index: int, cells: _Cells, clustering: Clustering, offsets: Offsets) -> Moved:
    [(_, by_batch, before)] = cells.blocks([index])
    shares = by_batch.assign(unit(before), clustering.centers, clustering.bias)[0]
    # Of many batches, a block often has few.
    low, high = (by_batch.batches[[0, -1]] + [0, 1]).tolist() if len(before) else (0, 0)
    own = replace(by_batch, batches=by_batch.batches - low)
    after = cells.uncorrected[index].x[own.order] - own.shift(
        shares, offsets.rows(low, high).offsets
    )
    change = np.square(after - before, dtype=np.float64).sum()
    return Moved(x=own.in_input_order(after), change=np.array([change]))
