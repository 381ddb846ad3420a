"""Exact Euclidean search, and the pieces that the blocked search shares with it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cellsne.kernels.arguments import typed
from cellsne.kernels.neighbors import search
from cellsne.kernels.vector.simd import LANES
from cellsne.kernels.vector.tiles import aligned_zeros

_QUERIES_PER_TASK = 512
# Floats in a run of tiles that stays in the first-level cache while the queries pass.
_CACHED_FLOATS = 6144
# Few enough to stay in the cache.
_PAIRS_PER_SORT = 2**16


def to_tiles(x: np.ndarray) -> np.ndarray:
    """Rows as (tiles, width, 16), with infinity in the lanes left over."""
    whole, rest = divmod(len(x), LANES)
    tiles = aligned_zeros((whole + (rest > 0), x.shape[1], LANES), np.float32)
    tiles[:whole] = x[: whole * LANES].reshape(whole, LANES, x.shape[1]).transpose(0, 2, 1)
    if rest:
        tiles[whole, :, :rest], tiles[whole, :, rest:] = x[-rest:].T, np.inf
    return tiles


def from_tiles(tiles: np.ndarray) -> np.ndarray:
    """The rows that the tiles hold, without the unused lanes."""
    return tiles.transpose(0, 2, 1)[tiles[:, 0] != np.inf]


def squared_distances(x: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    squared = np.empty((len(x), len(tiles) * LANES), np.float32)
    search.all_distances(typed(x), tiles, squared)
    return squared


def sort_pairs(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorts each row by key, then by value. Both are 32 bits wide, and compare as unsigned."""
    values = np.broadcast_to(values, keys.shape)
    sorted_keys, sorted_values = (
        np.empty(keys.shape, keys.dtype),
        np.empty(keys.shape, values.dtype),
    )
    step = _PAIRS_PER_SORT // max(keys.shape[1], 1) + 1
    for rows in (slice(start, start + step) for start in range(0, len(keys), step)):
        pairs = np.empty(keys[rows].shape, "<u8")
        halves = pairs.view("<u4")
        halves[:, 1::2], halves[:, ::2] = keys[rows].view(np.uint32), values[rows].view(np.uint32)
        pairs.sort(axis=1)
        sorted_keys[rows].view(np.uint32)[:] = halves[:, 1::2]
        sorted_values[rows].view(np.uint32)[:] = halves[:, ::2]
    return sorted_keys, sorted_values


def ranked(best: search.Nearest, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices and squared distances of each query's k nearest, nearest first."""
    search.settle(best, k)
    squared, index = sort_pairs(best.squared[:, :k], best.found[:, :k])
    return index, squared


def nearest_in_tiles(
    tiles: np.ndarray,
    indices: np.ndarray,
    queries: np.ndarray,
    own: np.ndarray,
    k: int,
    threads: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Brute force. `indices` (tiles, 16) names the candidates; query q skips `own[q]`."""
    run = max(1, _CACHED_FLOATS // tiles[0].size)
    first_tile = np.append(np.arange(0, len(tiles), run), len(tiles))
    index, squared = np.empty((len(queries), k), np.int32), np.empty((len(queries), k), np.float32)
    size = min(_QUERIES_PER_TASK, -(-len(queries) // threads) or 1)

    def answer(start: int) -> None:
        rows = slice(start, start + size)
        batch, best = typed(queries[rows]), search.new_nearest(own[rows], k)
        visitors = np.tile(np.arange(len(batch), dtype=np.int32), len(first_tile) - 1)
        first_visitor = np.arange(len(first_tile)) * len(batch)
        search.scan(batch, visitors, first_visitor, tiles, indices, first_tile, best, k)
        index[rows], squared[rows] = ranked(best, k)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(answer, range(0, len(queries), size)))
    return index, squared


def scale_for(*arrays: np.ndarray) -> float:
    """A power of two, so an exact factor, that keeps squared distances within float32."""
    top = max(max(float(x.max(initial=0)), -float(x.min(initial=0))) for x in arrays)
    return 1.0 if 2.0**-10 < top < 2.0**40 or top == 0 else 2.0 ** (20 - int(np.log2(top)))


def rescaled(x: np.ndarray, scale: float) -> np.ndarray:
    return x if scale == 1 else (x * np.float64(scale)).astype(np.float32)


def nearest(
    reference: np.ndarray, queries: np.ndarray, k: int, *, threads: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Indices and distances of each query's k nearest reference rows; ties go to the first."""
    if not 0 < k <= len(reference):
        raise ValueError(f"cannot find {k} neighbours among {len(reference)} rows")
    scale = scale_for(reference, queries)
    tiles = to_tiles(rescaled(reference, scale))
    indices = np.arange(len(tiles) * LANES, dtype=np.int32).reshape(-1, LANES)
    nobody = np.full(len(queries), -1)
    index, squared = nearest_in_tiles(tiles, indices, rescaled(queries, scale), nobody, k, threads)
    return index, rescaled(np.sqrt(squared), 1 / scale)
