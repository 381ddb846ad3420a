"""Rank sums out of core: chunks of cells are dealt into bands of genes, and each band is ranked."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cellsne.core.blocks import Runner
from cellsne.core.records import Record
from cellsne.core.shuffle import Sent, Shuffle, shuffle
from cellsne.core.sparse import Csr
from cellsne.kernels.analysis import bands as kernels
from cellsne.kernels.analysis.bands import Keys
from cellsne.kernels.analysis.rank_sums import Tally, sum_ranks
from cellsne.kernels.arguments import typed
from cellsne.preprocess.expression import Transform
from cellsne.preprocess.sums import add_up, cell_sums, kernel_arrays


def band_entries(nonzeros: int) -> int:
    """Enough bands to share out, yet few: each reads a piece of every chunk."""
    return min(max(nonzeros // 64, 1 << 23), 1 << 26)


@dataclass(frozen=True)
class Bands:
    """Runs of genes with about as many non-zeros each."""

    nonzeros: np.ndarray  # of each gene
    firsts: np.ndarray  # the gene with which each band begins, and the number of genes

    @classmethod
    def of(cls, nonzeros: np.ndarray) -> "Bands":
        band = (np.cumsum(nonzeros) - nonzeros) // band_entries(nonzeros.sum())
        band += np.arange(len(nonzeros)) // kernels.MOST_GENES
        return cls(nonzeros, np.flatnonzero(np.diff(band, prepend=-1, append=-1)))

    def __len__(self) -> int:
        return len(self.firsts) - 1


class Chunk(Sent):
    """Some cells' entries, sorted into bands of genes as `kernels.analysis.bands` describes."""

    lengths: np.ndarray  # for each band, the number of entries of each cell
    entries: np.ndarray
    others: np.ndarray
    other_counts: np.ndarray  # of each gene
    depths: np.ndarray  # uint16; 0 where the value of no small count depends on it


class Levels(Record):
    """The values that small counts take, and what else each band needs of all the chunks."""

    values: np.ndarray  # rising, from zero to infinity
    level_of: np.ndarray  # (depths, SMALL)
    other_counts: np.ndarray
    depths: np.ndarray


def deal(
    blocks: Sequence[tuple[Csr, np.ndarray]],
    bands: Bands,
    transform: Transform,
    depth_genes: np.ndarray,
) -> Chunk:
    """Sorts blocks of counts into bands. Each block comes with the mask of its kept cells."""
    band_of = np.repeat(np.arange(len(bands), dtype=np.uint16), np.diff(bands.firsts))
    other_counts, rounded, encoded = np.zeros(len(band_of), np.int64), [], []
    for counts, keep in blocks:
        (indptr, indices, data), rows = kernel_arrays(counts), np.flatnonzero(keep)
        is_scaled = transform.kind == "log1p"
        depths = cell_sums(counts, depth_genes)[1][rows] if is_scaled else np.zeros(len(rows))
        has_small = (depths == np.floor(depths)) & (depths < 2**16)
        entries, ends = np.empty(len(data), np.uint16), np.zeros((len(rows), len(bands)), np.int32)
        kernels.encode(indptr, indices, data, rows, has_small, band_of, entries, ends, other_counts)
        lengths = np.diff(np.maximum.accumulate(ends, axis=1), prepend=0).astype(np.uint16)
        encoded.append((entries, data, indptr[rows], lengths, transform.factors(depths)))
        rounded.append(np.where(has_small, depths, 0).astype(np.uint16))
    lengths = np.concatenate([block[3] for block in encoded]).T
    sizes = lengths.sum(axis=1, dtype=np.int64), np.add.reduceat(other_counts, bands.firsts[:-1])
    starts = np.cumsum([[0, 0], *np.transpose(sizes)], axis=0)
    cursor, entries = starts[:-1].copy(), np.empty(starts[-1, 0], np.uint16)
    scaled = np.empty(starts[-1, 1])
    while encoded:
        kernels.deal(*encoded.pop(0), cursor, entries, scaled)
    return Chunk(
        first=np.c_[np.arange(len(starts)) * lengths.shape[1], starts],
        lengths=lengths.ravel(),
        entries=entries,
        others=transform.of_scaled(scaled),
        other_counts=other_counts,
        depths=np.concatenate(rounded),
    )


def by_band(runner: Runner, chunks: Sequence[Chunk]) -> Shuffle[Chunk]:
    """Routes the chunks, so that each band can read its entries of all the cells."""
    return shuffle(runner, chunks, "lengths", "entries", "others")


def find_levels(chunks: Sequence[Chunk], transform: Transform) -> Levels:
    depths = np.concatenate([chunk.depths for chunk in chunks])
    is_seen = np.bincount(depths) > 0
    factors = transform.factors(np.arange(len(is_seen), dtype=float)) * is_seen
    table = transform.of_scaled(factors[:, None] * np.arange(kernels.SMALL))
    values, level_of = np.unique(table, return_inverse=True)
    return Levels(
        values=np.append(values, np.float32(np.inf)),
        level_of=level_of.reshape(table.shape).astype(np.uint32),
        other_counts=add_up(chunk.other_counts for chunk in chunks),
        depths=depths,
    )


def rank_sums(
    band: int, bands: Bands, chunks: Shuffle[Chunk], levels: Levels, groups: np.ndarray, count: int
) -> np.ndarray:
    """The sums (genes of the band, count, 3). `groups` gives each cell's, below `count`."""
    keys, values = _transposed(band, bands, chunks, levels, groups), levels.values
    tally = Tally(
        values=typed(values, np.float32),
        counts=np.zeros(len(values), np.int32),
        marks=np.zeros(len(values) // 64 + 1, np.uint64),
        used=np.empty(len(values), np.uint32),
    )
    sums = np.zeros((len(keys.small_ends), count * 3))
    spans = (pairwise([0, *ends.tolist()]) for ends in (keys.small_ends, keys.other_ends))
    for of_gene, small, of_others in zip(sums, *spans, strict=True):
        others = keys.others[slice(*of_others)]
        if len(others) > 1:
            others.sort()
        sum_ranks(keys.small[slice(*small)], others, len(groups), tally, of_gene)
    return sums.reshape(len(sums), count, 3)


def tie_sums(band: int, bands: Bands, chunks: Shuffle[Chunk], levels: Levels) -> np.ndarray:
    """For each gene of the band, the sum of t³ - t over its runs of t equal values."""
    cells = len(levels.depths)
    keys = _transposed(band, bands, chunks, levels, np.zeros(cells))
    level_bits = levels.values.astype(np.float32).view(np.uint32) | kernels.SIGN
    smalls = np.split(keys.small, keys.small_ends.astype(np.int64))[:-1]
    others = np.split(keys.others, keys.other_ends.astype(np.int64))[:-1]
    sums = np.empty(len(smalls))
    for gene, (small, other) in enumerate(zip(smalls, others, strict=True)):
        bits = np.append(level_bits[small >> kernels.GROUP_BITS], other >> 32)
        runs = np.append(np.unique(bits, return_counts=True)[1], float(cells - len(bits)))
        sums[gene] = (runs * runs * runs - runs).sum()
    return sums


def _transposed(
    band: int, bands: Bands, chunks: Shuffle[Chunk], levels: Levels, groups: np.ndarray
) -> Keys:
    first, last = bands.firsts[band : band + 2].tolist()
    others = levels.rows(first, last).other_counts
    small = np.maximum(bands.nonzeros[first:last] - others, 0)
    keys = Keys(
        np.zeros(small.sum() + 1, np.uint32),
        np.empty(others.sum(), np.uint64),
        *((np.cumsum(each) - each).astype(np.uint64) for each in (small, others)),
    )
    depths, groups = typed(levels.depths, np.uint16), typed(groups, np.uint16)
    level_of, cells = typed(levels.level_of, np.uint32), slice(0, 0)
    for _, piece in chunks.each_piece(band):
        lengths, entries = typed(piece.lengths, np.uint16), typed(piece.entries, np.uint16)
        values = typed(piece.others, np.float32).view(np.uint32)
        cells = slice(cells.stop, cells.stop + len(lengths))
        kernels.transpose(
            entries, lengths, values, depths[cells], groups[cells], level_of, first, keys
        )
    return keys
