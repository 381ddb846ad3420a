"""What a batch correction has changed: how well batches mix, and what is left of the rest."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from cellsne.core.groups import Groups
from cellsne.core.records import Record, Rows, take_rows
from cellsne.neighbors import nearest

NEIGHBORS = 30
_MOST_CELLS = 50_000
_MOST_PROBES = 2000
_PERMUTATIONS = 1000
# A condition's difference counts as removed if its agreement among neighbours falls by this much.
_LEAST_FALL = 0.05


class Effect(Record):
    """Neighbours before and after correction, in a sample whose first cells are the probes."""

    cells: np.ndarray
    # (2, probes, neighbours), before and after: places among the kept cells.
    neighbors: np.ndarray
    # For each probe, the share of its nearest cells of its own batch that have stayed so.
    kept: np.ndarray
    # The mean move of the sample's cells of each batch: (batches, dims).
    moves: np.ndarray

    @property
    def probes(self) -> np.ndarray:
        return self.cells[: self.neighbors.shape[1]]


def measure_effect(
    before: Sequence[Rows], after: Sequence[Rows], batch: np.ndarray, threads: int
) -> Effect:
    """Finds a sample's neighbours before and after. `batch` numbers each cell's from 0."""
    cells = np.random.default_rng(0).permutation(len(batch))[:_MOST_CELLS]
    rising, probes, own = np.argsort(cells), min(len(cells), _MOST_PROBES), batch[cells]
    rows = [take_rows(blocks, cells[rising])[np.argsort(rising)] for blocks in (before, after)]
    k = min(NEIGHBORS, len(cells) - 1)
    found = [nearest(x, x[:probes], k + 1, threads=threads)[0][:, 1:] for x in rows]
    kept, moves = np.ones(probes), np.zeros((batch.max() + 1, rows[0].shape[1]))
    order = np.argsort(own, kind="stable")
    for start, stop in pairwise([0, *np.flatnonzero(np.diff(own[order])) + 1, len(own)]):
        members = order[start:stop]
        moves[own[members[0]]] = (rows[1][members] - rows[0][members]).mean(axis=0, dtype=float)
        asked, count = members[members < probes], min(NEIGHBORS, len(members) // 5)
        if count and len(asked):
            old, new = (nearest(x[members], x[asked], count + 1)[0][:, 1:] for x in rows)
            kept[asked] = (old[:, :, None] == new[:, None]).any(axis=2).mean(axis=1)
    return Effect(cells=cells, neighbors=cells[np.array(found)], kept=kept, moves=moves)


def mixing(effect: Effect, batches: Groups) -> list[float]:
    """Before and after: the share of neighbours from other batches, over that of a random deal."""
    return [1 - batches.agreement(effect.probes, near) for near in effect.neighbors]


def own_group(effect: Effect, groups: Groups) -> list[float]:
    """Before and after: the share of a labelled cell's neighbours that have its label."""
    own = groups.codes[effect.probes]
    is_same = groups.codes[effect.neighbors] == own[:, None]
    return (is_same[:, own >= 0].sum(axis=(1, 2)) / max(is_same[0, own >= 0].size, 1)).tolist()


def removed_difference(effect: Effect, batch: np.ndarray, condition: Groups) -> list[float] | None:
    """If the correction took out a difference between conditions: their agreement before and after.

    Each batch must have one condition. Any batch effect makes neighbours share their condition, so
    the batches' moves must also follow the conditions more than they do other such splits.
    """
    of_batch = np.zeros(batch.max() + 1, np.int64)
    of_batch[batch] = condition.codes
    if (of_batch[batch] != condition.codes).any() or len(set(of_batch.tolist()) - {-1}) < 2:
        return None
    before, after = (condition.agreement(effect.probes, near) for near in effect.neighbors)
    if before - after < _LEAST_FALL:
        return None
    moves, of_batch = effect.moves[of_batch >= 0], of_batch[of_batch >= 0]
    moves, rng = moves - moves.mean(axis=0), np.random.default_rng(0)

    def explained(labels: np.ndarray) -> float:
        groups = Groups(labels, condition.names)
        return float((np.square(groups.means(moves)) * groups.sizes[:, None]).sum())

    by_chance = np.array([explained(rng.permutation(of_batch)) for _ in range(_PERMUTATIONS)])
    # With few batches no split is significant, and it is enough that none does better.
    return [before, after] if np.mean(by_chance > 1.000001 * explained(of_batch)) < 0.01 else None
