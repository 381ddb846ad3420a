"""Where the cells begin."""

from collections.abc import Sequence

import numpy as np

from cellsne.core.records import Record, Rows, take_rows
from cellsne.errors import InputError
from cellsne.kernels.tsne import axes
from cellsne.kernels.vector.simd import LANES
from cellsne.neighbors.exact import nearest, rescaled, scale_for

START_SPREAD = 1e-4
# Share of the spread. It parts tied cells, and gives flat data an extent along every axis.
_JITTER = 0.01
_AXIS_SAMPLE_VALUES, _POWER_ROUNDS = 2_000_000, 6
_ANCHORS = 10


class Positions(Record):
    positions: np.ndarray  # float32 (cells, dims), in input order


def random_start(cells: int, dims: int, seed: int) -> np.ndarray:
    return START_SPREAD * np.random.default_rng([seed, 3]).standard_normal(
        (cells, dims), np.float32
    )


def shrunk(positions: np.ndarray, seed: int) -> np.ndarray:
    """Centred, with the usual standard deviation along the first axis, and slightly jittered."""
    centered = positions - positions.mean(axis=0, dtype=np.float64)
    scaled = centered * (START_SPREAD / (centered[:, 0].std() or 1))
    return (scaled + _JITTER * random_start(len(scaled), scaled.shape[1], seed)).astype(np.float32)


def _project(x: np.ndarray, basis: np.ndarray) -> np.ndarray:
    scores = np.empty((len(x), LANES), np.float32)
    axes.project(x, np.ascontiguousarray(basis, np.float32), scores)
    return scores


def _orthonormal(basis: np.ndarray) -> np.ndarray:
    """Gram-Schmidt. A column that adds no direction becomes zero."""
    basis = basis.astype(np.float64)
    for k in range(LANES):
        before = np.square(basis[:, k]).sum()
        for earlier in basis.T[:k]:
            basis[:, k] -= earlier * (earlier * basis[:, k]).sum()
        after = np.square(basis[:, k]).sum()
        basis[:, k] *= 1 / np.sqrt(after) if after > 1e-10 * before else 0
    return basis


def _principal_axes(centered: np.ndarray) -> np.ndarray:
    """The leading sixteen, by subspace iteration from the columns of most variance."""
    widest = np.argsort(-np.square(centered).sum(axis=0), kind="stable")[:LANES]
    basis = np.zeros((centered.shape[1], LANES))
    basis[widest, np.arange(len(widest))] = 1
    for _ in range(_POWER_ROUNDS):
        product = np.zeros(basis.shape, np.float32)
        axes.project_back(centered, _project(centered, basis), product)
        basis = _orthonormal(product)
    scores = _project(centered, basis)
    covariance = np.zeros((LANES, LANES), np.float32)
    axes.project_back(scores, scores, covariance)
    basis = np.einsum("ij,jk->ik", basis, np.linalg.eigh(covariance.astype(float))[1][:, ::-1])
    return basis * np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(LANES)])


def pca_start(blocks: Sequence[Rows], cells: int, dims: int, seed: int) -> np.ndarray:
    """The first principal components. Their axes come from a sample of a large input."""
    size = min(cells, max(2_000, _AXIS_SAMPLE_VALUES // blocks[0].x.shape[1]))
    sample = take_rows(
        blocks, np.sort(np.random.default_rng([seed, 5]).choice(cells, size, replace=False))
    )
    scale = scale_for(sample)
    mean = rescaled(sample, scale).mean(axis=0, dtype=np.float64).astype(np.float32)
    basis = _principal_axes(np.ascontiguousarray(rescaled(sample, scale) - mean))
    centered = (np.ascontiguousarray(rescaled(block.x, scale) - mean) for block in blocks)
    return shrunk(np.concatenate([_project(x, basis)[:, :dims].copy() for x in centered]), seed)


def placed_near(
    x: np.ndarray, anchors: np.ndarray, anchor_positions: np.ndarray, threads: int = 1
) -> np.ndarray:
    """For each row of `x`, the median position of its nearest anchors."""
    closest = nearest(anchors, x, min(_ANCHORS, len(anchors)), threads=threads)[0]
    return np.median(anchor_positions[closest], axis=1)


def checked_start(start: np.ndarray, cells: int, dims: int) -> np.ndarray:
    if start.shape != (cells, dims) or start.dtype.kind not in "iuf":
        raise InputError(
            f"The start has shape {start.shape} and type {start.dtype}, but the map has "
            f"{cells:,} cells and {dims} dimensions.",
            "Give numbers, with one row for each cell that is mapped and one column a dimension.",
        )
    if not (np.abs(start) < 1e12).all():
        raise InputError("The start holds NaN, infinity or huge values.", "Give finite positions.")
    if (start == start[0]).all():
        raise InputError(
            "The start puts every cell in one place, from which none could move.",
            "Give distinct positions, or start from pca or random.",
        )
    return start.astype(np.float32)
