"""Where the cells begin. Only the shape of a start matters, since the descent stretches it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cellsne.core.records import Rows
from cellsne.core.sparse import Csr
from cellsne.embedding.tsne.start import pca_start
from cellsne.errors import warn

# Up to this many cells, a dense solver is quicker and cannot fail.
_DENSE_UP_TO = 300
_MOST_RESTARTS = 1000
# As a share of a start's width. It parts tied cells.
_JITTER = 1e-4


def random_start(cells: int, dims: int, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, 13]).random((cells, dims), np.float32)


def jittered(start: np.ndarray, seed: int) -> np.ndarray:
    cells, dims = start.shape
    return start + _JITTER * np.ptp(start, axis=0).max() * random_start(cells, dims, seed)


def principal_start(rows: Sequence[Rows], cells: int, dims: int, seed: int) -> np.ndarray:
    """The first principal components, up to sixteen. Any further axes are random."""
    found = pca_start(rows, cells, min(dims, 16), seed)
    return np.hstack([found, random_start(cells, dims - found.shape[1], seed)])


def spectral_start(graph: Any, dims: int, seed: int) -> np.ndarray:
    """The Laplacian eigenmap of each connected part of a CSR graph, side by side on a grid."""
    from scipy.sparse.csgraph import connected_components
    from threadpoolctl import threadpool_limits

    cells = len(graph.indptr) - 1
    links = Csr.of(graph).to_scipy(cells).astype(np.float64)
    links.eliminate_zeros()
    links.sort_indices()
    count, part = connected_components(links, directed=False)
    by_part, sizes = np.argsort(part, kind="stable"), np.bincount(part)
    links, bounds = links[by_part][:, by_part], np.append(0, np.cumsum(sizes))
    start = random_start(cells, dims, seed).astype(np.float64)
    # The solvers' sums would otherwise depend on the threads of BLAS.
    with threadpool_limits(1):
        for number in np.flatnonzero(sizes > dims + 1):
            own = slice(*bounds[number : number + 2])
            if (axes := _eigenmap(links[own, own], dims, seed)) is not None:
                start[by_part[own]] = (axes - axes.min(axis=0)) / np.ptp(axes, axis=0)
    side = int(np.ceil(np.sqrt(count))) if dims > 1 else count
    start[:, :2] += 1.5 * np.c_[part % side, part // side][:, :dims]
    return jittered(start, seed)


def _eigenmap(links: Any, dims: int, seed: int) -> np.ndarray | None:
    """The leading eigenvectors of the normalised graph, after the trivial one."""
    from scipy.sparse.linalg import ArpackError, eigsh

    cells = links.shape[0]
    scale = sparse.diags(1 / np.sqrt(np.asarray(links.sum(axis=1)).ravel()))
    normalized = scale @ links @ scale
    if cells <= max(_DENSE_UP_TO, 4 * dims):
        vectors = np.linalg.eigh(normalized.toarray())[1]
    else:
        guess = np.random.default_rng([seed, 14]).random(cells)
        options = {"which": "LA", "tol": 1e-5, "maxiter": _MOST_RESTARTS, "ncv": 2 * dims + 36}
        try:
            vectors = eigsh(normalized, dims + 1, v0=guess, **options)[1]
        except ArpackError:
            warn("The spectral start did not converge, so some cells start at random places.")
            return None
    return vectors[:, : -dims - 2 : -1][:, 1:]
