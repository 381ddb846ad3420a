"""Release 0.2's clusters, which are cut from the map: `--cluster-method map`."""

import numpy as np

from cellsne.neighbors import nearest

_MOST_PATCHES = 400
_CELLS_A_PATCH = 6
_SMALLEST_CLUSTER = 10
_RESOLUTION = 0.6
_MOST_VOTERS = 50_000


def find_clusters(positions: np.ndarray, neighbors: np.ndarray, threads: int = 1) -> np.ndarray:
    """A cluster for each cell, numbered from the largest.

    The map is cut into small patches, and those that touch are merged by their links in the data's
    neighbour graph. So the borders come from the map, but what belongs together from the data.
    """
    voters = np.random.default_rng(0).permutation(len(positions))[:_MOST_VOTERS]
    wanted = min(len(positions) // _CELLS_A_PATCH + 1, _MOST_PATCHES)
    centers, spacing = _cover(positions[voters[:10_000]], wanted)
    count = len(centers)
    patch = nearest(centers, positions, 1, threads=threads)[0][:, 0]

    found = neighbors[voters]
    pairs = (patch[voters, None] * count + patch[found])[found >= 0]
    links = np.bincount(pairs, minlength=count**2).reshape(count, count).astype(np.float64)
    touching = np.linalg.norm(centers[:, None] - centers, axis=2) <= 2.2 * spacing
    owner = _merge(links + links.T, touching, np.bincount(patch, minlength=count))
    _, cluster, sizes = np.unique(owner[patch], return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-sizes, kind="stable")).astype(np.int16)[cluster]


def _cover(positions: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Centres, each the cell farthest from the earlier ones, so that no island goes without.

    Also gives the distance within which every cell has a centre.
    """
    axes = np.ascontiguousarray(positions.T)
    chosen: list[int] = []
    squared = np.full(len(positions), np.inf)
    while len(chosen) < count and squared.max() > 0:
        chosen.append(int(squared.argmax()))
        np.minimum(squared, np.square(axes - axes[:, chosen[-1], None]).sum(axis=0), out=squared)
    return positions[chosen], float(np.sqrt(squared.max()))


def _merge(links: np.ndarray, touching: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Join the touching groups most linked for their size, while that raises the modularity.

    A group too small to be a cluster joins the one that it is most linked to, wherever that lies.
    """
    owner = np.arange(len(links))
    degree = links.sum(axis=1) + 1e-9
    total = degree.sum()
    np.fill_diagonal(links, 0)
    excess = touching * links * total / np.outer(degree, degree)
    while True:
        kept, joined = divmod(int(excess.argmax()), len(links))
        if excess[kept, joined] <= _RESOLUTION:
            specks = np.flatnonzero((sizes < _SMALLEST_CLUSTER) & links.any(axis=1))
            if not len(specks):
                return owner
            kept, joined = int(links[specks[0]].argmax()), specks[0]
        else:
            touching[kept] = touching[:, kept] = touching[kept] | touching[joined]
        owner[owner == joined] = kept
        for amounts in (degree, sizes, links):
            amounts[kept] += amounts[joined]
        links[:, kept] = links[kept]
        links[kept, kept] = links[joined] = links[:, joined] = 0
        excess[joined] = excess[:, joined] = 0
        excess[kept] = touching[kept] * links[kept] * total / (degree * degree[kept])
        excess[:, kept] = excess[kept]
