"""How well batches mix on the map, cluster by cluster."""

import re
from collections.abc import Mapping

import numpy as np

from cellsne.core.groups import Groups
from cellsne.quality.labels import names_a_batch
from cellsne.quality.measures import neighbors_of
from cellsne.quality.symptoms import Lopsided

_NEIGHBORS = 30
_CELLS_A_CLUSTER = 200
# Sampled cells' worth of foreign neighbours that chance must give, for their lack to mean anything.
_LEAST_EXPECTED = 8
# A batch is missing from a cluster in which it has under this share of its due.
_MISSING = 0.25
# A set of batches is large if it has this share of all cells.
_LARGE_SET = 0.3
_CONDITION = re.compile(r"stim|cond|treat|disease|diagnos|genotype|status|group|tissue|time", re.I)
_DESIGN = re.compile(
    r"(.*[\W_])?(stim|condition|treatment|dataset|study|experiment|tech|technology|platform|assay"
    r"|chemistry|site|run|channel|pool|subject|individual|mouse|animal)([\W_]?(id|name))?",
    re.I,
)


def may_be_a_batch(column: str) -> bool:
    return names_a_batch(column) or _DESIGN.fullmatch(column) is not None


def names_a_condition(column: str) -> bool:
    return _CONDITION.search(column) is not None


def cluster_mixing(
    positions: np.ndarray, cluster: np.ndarray, batches: Mapping[str, Groups], threads: int
) -> dict[str, list[list[float]]]:
    """For each column, a row for each cluster that is large enough to judge.

    A row has the cluster, its cells, the share of their neighbours on the map that are from
    another batch, and the share that there would be if batches were dealt at random.
    """
    if not batches:
        return {}
    shuffled = np.random.default_rng(0).permutation(len(cluster))
    sizes, ordered = np.bincount(cluster), shuffled[np.argsort(cluster[shuffled], kind="stable")]
    place = np.arange(len(cluster)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    cells = ordered[place < _CELLS_A_CLUSTER]
    near = neighbors_of(cells, positions, min(_NEIGHBORS, len(cluster) - 1), threads)[0]
    tables = {}
    for name, groups in batches.items():
        own, theirs = groups.codes[cells], groups.codes[near]
        known = ((own[:, None] >= 0) & (theirs >= 0)).mean(axis=1)
        foreign = ((own[:, None] >= 0) & (theirs >= 0) & (theirs != own[:, None])).mean(axis=1)
        chance = 1 - np.append(groups.sizes, 0)[own] / max(groups.sizes.sum(), 1)
        weight, seen, expected = (
            np.bincount(cluster[cells], each) for each in (known, foreign, known * chance)
        )
        tables[name] = [
            [int(c), int(sizes[c]), float(seen[c] / weight[c]), float(expected[c] / weight[c])]
            for c in np.flatnonzero(expected >= _LEAST_EXPECTED)
        ]
    return tables


def lopsided_clusters(cluster: np.ndarray, batches: Groups) -> Lopsided | None:
    """The clusters that a large set of the batches is missing from, if there are any.

    Among many batches these mix well, since any one batch is few of a cell's neighbours.
    """
    known, count = batches.codes >= 0, len(batches.names)
    pairs = cluster[known].astype(np.int64) * count + batches.codes[known]
    seen = np.bincount(pairs, minlength=(cluster.max() + 1) * count).reshape(-1, count)
    sizes, shares = seen.sum(axis=1), seen.sum(axis=0) / max(seen.sum(), 1)
    due = sizes[:, None] * shares
    is_missing = (seen < _MISSING * due) & (due >= 1 / _MISSING)
    found = np.flatnonzero((is_missing * shares).sum(axis=1) >= _LARGE_SET)
    if not len(found):
        return None
    largest = found[sizes[found].argmax()]
    lacked = [name for name, lacks in zip(batches.names, is_missing[largest], strict=True) if lacks]
    return Lopsided(float(sizes[found].sum() / len(cluster)), int(largest), lacked)
