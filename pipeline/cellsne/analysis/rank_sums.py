"""Rank sums out of core: chunks of cells are sorted by gene, and each band of genes is ranked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cellsne.core.blocks import Runner
from cellsne.core.records import Record, join
from cellsne.core.shuffle import Sent, Shuffle, shuffle
from cellsne.core.sparse import Csr
from cellsne.kernels.analysis import bands as kernels
from cellsne.kernels.analysis.bands import Keys
from cellsne.kernels.analysis.rank_sums import Tally, sum_ranks
from cellsne.kernels.arguments import typed
from cellsne.preprocess.expression import Transform
from cellsne.preprocess.sums import cell_sums, kernel_arrays

# In one band.
_MOST_GENES = 8192


def band_entries(nonzeros: int) -> int:
    """Enough bands to share out, yet few: each reads a piece of every chunk."""
    return min(max(nonzeros // 64, 1 << 23), 1 << 26)


@dataclass(frozen=True)
class Bands:
    """Runs of genes with about as many non-zeros each."""

    firsts: np.ndarray  # the gene with which each band begins, and the number of genes

    @classmethod
    def of(cls, nonzeros: np.ndarray) -> "Bands":
        band = (np.cumsum(nonzeros) - nonzeros) // band_entries(nonzeros.sum())
        band += np.arange(len(nonzeros)) // _MOST_GENES
        return cls(np.flatnonzero(np.diff(band, prepend=-1, append=-1)))

    def __len__(self) -> int:
        return len(self.firsts) - 1


class Chunk(Sent):
    """Some cells' entries by band, then by slab, and then as `kernels.analysis.bands` describes."""

    lengths: np.ndarray  # for each gene and slab, the numbers of small and of other entries
    entries: np.ndarray
    others: np.ndarray
    depths: np.ndarray  # uint16; 0 where the value of no small count depends on it
    slab_cells: np.ndarray


class Levels(Record):
    """The values that small counts take, and what else each band needs of all the chunks."""

    values: np.ndarray  # rising, from zero to infinity
    level_of: np.ndarray  # (SMALL, depths)
    depths: np.ndarray
    first_cell: np.ndarray  # of each slab, and the number of cells


def deal(
    blocks: Iterable[tuple[Csr, np.ndarray]],
    bands: Bands,
    transform: Transform,
    depth_genes: np.ndarray,
) -> Chunk:
    """Sorts blocks of counts into bands. Each block comes with the mask of its kept cells."""
    slabs, depths = [], []
    for counts, keep in blocks:
        is_scaled, kept = transform.kind == "log1p", np.flatnonzero(keep)
        own = cell_sums(counts, depth_genes)[1] if is_scaled else np.zeros(len(keep))
        has_small = (own == np.floor(own)) & (own < 2**16)
        indptr, indices, data = kernel_arrays(counts)
        for rows in np.split(kept, range(kernels.SLAB_CELLS, len(kept), kernels.SLAB_CELLS)):
            cells = kernels.Cells(indptr, indices, data, rows, has_small[rows])
            slabs.append((cells, transform.factors(own[rows])))
        depths.append(np.where(has_small, own, 0)[kept].astype(np.uint16))
    genes = len(depth_genes)
    lengths, codes = np.zeros((len(slabs), genes, 2), np.uint16), np.empty(genes, np.uint32)
    for (cells, _), own in zip(slabs, lengths, strict=True):
        kernels.count_entries(cells, codes, own.ravel())
    layout = kernels.Layout(
        first=np.zeros((len(bands) + 1, 3), np.int64),
        lengths=np.empty((len(slabs) * genes, 2), np.uint16),
        cursors=np.empty((len(slabs), genes * 2), np.uint32),
        other_cursors=np.empty((len(slabs), genes), np.uint32),
    )
    kernels.lay_out(lengths, typed(bands.firsts, np.int64), layout)
    entries, scaled = np.empty(layout.first[-1, 1], np.uint16), np.empty(layout.first[-1, 2])
    for slab, *cursors in zip(slabs, layout.cursors, layout.other_cursors, strict=True):
        kernels.deal(*slab, codes, *cursors, entries, scaled)
    return Chunk(
        first=layout.first,
        lengths=layout.lengths,
        entries=entries,
        others=transform.of_scaled(scaled),
        depths=np.concatenate(depths),
        slab_cells=np.array([len(factors) for _, factors in slabs]),
    )


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Where runs of these lengths begin, and where the last one ends."""
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def by_band(runner: Runner, chunks: Sequence[Chunk]) -> Shuffle[Chunk]:
    """Routes the chunks, so that each band can read its entries of all the cells."""
    return shuffle(runner, chunks, "lengths", "entries", "others")


def find_levels(chunks: Sequence[Chunk], transform: Transform) -> Levels:
    depths = join(chunks).depths
    is_seen = np.bincount(depths) > 0
    factors = transform.factors(np.arange(len(is_seen), dtype=float)) * is_seen
    table = transform.of_scaled(np.arange(kernels.SMALL)[:, None] * factors)
    values, level_of = np.unique(table, return_inverse=True)
    return Levels(
        values=np.append(values, np.float32(np.inf)),
        level_of=level_of.reshape(table.shape).astype(np.uint32),
        depths=depths,
        first_cell=_starts(join(chunks).slab_cells),
    )


def rank_sums(
    band: int, bands: Bands, chunks: Shuffle[Chunk], levels: Levels, groups: np.ndarray, count: int
) -> np.ndarray:
    """The sums (genes of the band, count, 3). `groups` gives each cell's, below `count`."""
    keys, values = _keys(band, bands, chunks, levels, groups), levels.values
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
    keys = _keys(band, bands, chunks, levels, np.zeros(cells))
    level_bits = levels.values.astype(np.float32).view(np.uint32) | kernels.SIGN
    smalls = np.split(keys.small, keys.small_ends.astype(np.int64))[:-1]
    others = np.split(keys.others, keys.other_ends.astype(np.int64))[:-1]
    sums = np.empty(len(smalls))
    for gene, (small, other) in enumerate(zip(smalls, others, strict=True)):
        bits = np.append(level_bits[small >> kernels.GROUP_BITS], other >> 32)
        runs = np.append(np.unique(bits, return_counts=True)[1], float(cells - len(bits)))
        sums[gene] = (runs * runs * runs - runs).sum()
    return sums


def _keys(
    band: int, bands: Bands, chunks: Shuffle[Chunk], levels: Levels, groups: np.ndarray
) -> Keys:
    pieces = [piece for _, piece in chunks.each_piece(band)]
    genes = bands.firsts[band + 1] - bands.firsts[band]
    lengths = [typed(piece.lengths, np.uint16).reshape(-1, genes, 2) for piece in pieces]
    totals = np.concatenate(lengths).sum(axis=0, dtype=np.int64)
    small, others = (_starts(each).astype(np.uint64) for each in totals.T)
    keys = Keys(
        np.empty(small[-1], np.uint32), np.empty(others[-1], np.uint64), small[:-1], others[:-1]
    )
    cells = typed(levels.depths, np.uint16), typed(groups, np.uint16)
    level_of, first_cell = typed(levels.level_of, np.uint32), typed(levels.first_cell, np.int64)
    for own in lengths:
        piece = pieces.pop(0)
        entries, values = typed(piece.entries, np.uint16), typed(piece.others, np.float32)
        kernels.append_keys(own, entries, values, first_cell, *cells, level_of, keys)
        first_cell = first_cell[len(own) :]
    return keys
