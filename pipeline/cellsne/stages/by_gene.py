"""The by_gene stage: every gene's transformed counts in the kept cells, for `cellsne view`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellsne.analysis.by_gene import BAND_ENTRIES, ByGene, turn
from cellsne.core.blocks import Runner
from cellsne.core.sparse import Csr, SparseRows
from cellsne.execution.budget import MemoryEstimate
from cellsne.preprocess.expression import Transform
from cellsne.settings import Settings
from cellsne.stages import normalize
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.parts.filtered_counts import FilteredCounts


@dataclass(frozen=True)
class _InputChunks:
    firsts: np.ndarray
    kept: FilteredCounts
    transform: Transform

    def read(self, chunk: int) -> Csr:
        every = np.ones(self.kept.filtered.input_genes, bool)
        return self.kept.transformed(chunk, self.transform, every)


@dataclass(frozen=True)
class _StoredChunks:
    firsts: np.ndarray
    matrix: Sequence[SparseRows]
    genes: np.ndarray

    def read(self, chunk: int) -> Csr:
        rows = self.matrix[chunk].to_csr()
        return Csr(rows.indptr, self.genes[rows.indices], rows.data)


def of_input(runner: Runner, run: Results) -> ByGene:
    source, filtered = run.source, run.kept
    assert filtered.gene_table is not None
    before = np.append(0, np.cumsum(filtered.cell_mask()))
    firsts = before[[0, *(source.span(index)[1] for index in range(source.n_blocks))]]
    chunks = _InputChunks(firsts, FilteredCounts(source, filtered), run[normalize.STAGE].transform)
    return turn(runner, chunks, filtered.gene_table.n_cells)


def of_variable_genes(runner: Runner, run: Results) -> ByGene:
    """A copy of the variable genes alone, from the run folder, for when the input is gone."""
    filtered, normalized = run.kept, run[normalize.STAGE]
    assert filtered.gene_table is not None and normalized.matrix is not None
    chosen = normalized.gene_mask(filtered)
    firsts = np.cumsum([0, *(len(rows.indptr) - 1 for rows in normalized.matrix)])
    chunks = _StoredChunks(firsts, normalized.matrix, np.flatnonzero(chosen).astype(np.int32))
    return turn(runner, chunks, filtered.gene_table.n_cells * chosen)


def _compute(context: Context) -> ByGene:
    return of_input(context.runner, context)


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    band = 40 * min(BAND_ENTRIES + size.cells, int(size.entries))
    return MemoryEstimate(10 * size.input_cells, max(48 * size.block_nonzeros, band))


STAGE: Stage[ByGene] = Stage(
    name="by_gene",
    version=1,
    result=ByGene,
    compute=_compute,
    reads=(normalize.STAGE,),
    reads_input=True,
    applies=lambda settings: not settings.use_rep,
    memory=_memory,
)
