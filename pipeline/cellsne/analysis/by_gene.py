"""A matrix turned to go gene by gene, to show a gene and to compare any two sets of cells.

Each gene's cells are stored in the order of their values. A rank-sum test then sorts nothing, and
the values themselves shrink to one for each run of ties.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from cellsne.core.ahead import made_ahead
from cellsne.core.blocks import Runner
from cellsne.core.records import Record
from cellsne.core.shuffle import Sent, Shuffle, shuffle
from cellsne.core.sparse import Csr
from cellsne.kernels.analysis import by_gene as kernels
from cellsne.kernels.arguments import typed

# Small enough that a server can hold a band on each thread.
BAND_ENTRIES = 1 << 22
_SIGN = np.uint32(1 << 31)


class CellChunks(Protocol):
    """A matrix in chunks of cells. It is small enough to pass to a task."""

    @property
    def firsts(self) -> np.ndarray:
        """The cell with which each chunk begins, and the number of cells."""

    def read(self, chunk: int) -> Csr: ...


class Turned(Sent):
    """One chunk of cells, gene by gene."""

    keys: np.ndarray  # uint64: a value's bits, made to sort as it does, above its cell
    lengths: np.ndarray  # of each gene


class GeneBand(Record):
    """The values of a run of genes that are not zero."""

    starts: np.ndarray  # (genes + 1, 2): where each gene's cells, and its values, begin
    cells: np.ndarray  # uint32, in the order of their values
    values: np.ndarray  # float32, distinct and rising within a gene
    ties: np.ndarray  # uint32: how many cells have each value


@dataclass(frozen=True)
class ByGene:
    # The gene with which each band begins, and the number of genes.
    firsts: tuple[int, ...]
    bands: Sequence[GeneBand]

    def gene(self, gene: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its cells, values and ties."""
        number = int(np.searchsorted(self.firsts, gene, "right")) - 1
        band, own = self.bands[number], gene - self.firsts[number]
        of_cells, of_values = band.rows(own, own + 2).starts.T.tolist()
        levels = band.rows(*of_values)
        return band.rows(*of_cells).cells, levels.values, levels.ties

    def rank_sums(self, sides: np.ndarray, threads: int | None) -> Iterator[np.ndarray]:
        """Band by band, the sums (2, genes, 3) of a `RankTest` of side 1 against side 2.

        `sides` is uint8, with 0 for a cell on neither.
        """
        sizes = np.array([np.count_nonzero(sides == side) for side in (1, 2)], np.int64)

        def of_band(band: GeneBand) -> np.ndarray:
            starts, values = typed(band.starts, np.int64), typed(band.values, np.float32)
            cells, ties = typed(band.cells, np.uint32), typed(band.ties, np.uint32)
            sums = np.empty((2, len(starts) - 1, 3))
            kernels.sum_two_sides(starts, cells, values, ties, sides, sizes, sums)
            return sums

        return made_ahead(of_band, self.bands, threads)


def turn(runner: Runner, chunks: CellChunks, nonzeros: np.ndarray) -> ByGene:
    """`nonzeros` has about the number of each gene's values, by which the bands are cut."""
    band_of = (np.cumsum(nonzeros) - nonzeros) // BAND_ENTRIES
    firsts = np.flatnonzero(np.diff(band_of, prepend=-1, append=-1))
    turned = runner.map("chunks", _turn_chunk, len(chunks.firsts) - 1, chunks, firsts)
    by_band = shuffle(runner, turned, "keys", "lengths")
    bands = runner.map("bands", _sort_band, len(firsts) - 1, by_band, firsts)
    return ByGene(tuple(firsts.tolist()), bands)


def _turn_chunk(number: int, chunks: CellChunks, firsts: np.ndarray) -> Turned:
    matrix = chunks.read(number).to_scipy(int(firsts[-1])).tocsc()
    matrix.eliminate_zeros()
    bits = matrix.data.astype(np.float32, copy=False).view(np.uint32)
    keys = np.where(bits & _SIGN, ~bits, bits | _SIGN).astype(np.uint64)
    keys <<= np.uint64(32)
    keys |= matrix.indices.astype(np.uint32) + np.uint32(chunks.firsts[number])
    first = np.column_stack([matrix.indptr[firsts], firsts]).astype(np.int64)
    return Turned(first=first, keys=keys, lengths=np.diff(matrix.indptr).astype(np.int32))


def _sort_band(number: int, by_band: Shuffle[Turned], firsts: np.ndarray) -> GeneBand:
    received = by_band.received(number)
    lengths = typed(received.lengths, np.int32).reshape(-1, firsts[number + 1] - firsts[number])
    starts = np.append(0, np.cumsum(lengths.sum(axis=0, dtype=np.int64)))
    keys = np.empty(starts[-1], np.uint64)
    kernels.gather(typed(received.keys, np.uint64), lengths, starts.copy(), keys)
    for start, stop in pairwise(starts.tolist()):
        keys[start:stop].sort()
    ordered = (keys >> np.uint64(32)).astype(np.uint32)
    is_new = np.ones(len(keys) + 1, bool)
    is_new[1:-1] = ordered[1:] != ordered[:-1]
    is_new[starts] = True
    runs = np.flatnonzero(is_new)
    distinct = ordered[runs[:-1]]
    return GeneBand(
        starts=np.column_stack([starts, np.searchsorted(runs, starts)]),
        cells=keys.astype(np.uint32),
        values=np.where(distinct & _SIGN, distinct ^ _SIGN, ~distinct).view(np.float32),
        ties=np.diff(runs).astype(np.uint32),
    )
