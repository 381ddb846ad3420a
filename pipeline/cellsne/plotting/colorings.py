"""Everything that a run's map can be coloured by: columns of cells, and genes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.quality.labels import CLUSTER, LEIDEN, Column, Groups, read_column
from cellsne.readers.genes import gene_symbols
from cellsne.readers.sparse import Csr, SparseRows
from cellsne.results.summary import obs_columns
from cellsne.results.tables import cell_table, with_columns
from cellsne.settings.values import did_you_mean
from cellsne.stages.filtered_counts import FilteredCounts


@dataclass(frozen=True)
class Colorings:
    """Genes are given by their place in the run's input."""

    run: StoredRun

    @cached_property
    def obs(self) -> pd.DataFrame:
        return with_columns(cell_table(self.run), obs_columns(self.run))

    @cached_property
    def var(self) -> pd.DataFrame:
        return self.run["ingest"].var()

    @cached_property
    def symbols(self) -> list[str]:
        return gene_symbols(self.var)

    @cached_property
    def chosen_genes(self) -> np.ndarray:
        return np.flatnonzero(self.run["normalize"].gene_mask(self.run["filter"]))

    @property
    def default(self) -> str:
        return self.run.settings.color or self.run["quality"].grouping

    def __getitem__(self, key: str) -> Column:
        if key not in self.obs:
            return self.expression([self.find_gene(key)])[:, 0]
        if key == CLUSTER or (key == LEIDEN and "clusters" in self.run):
            return self._clusters()
        return read_column(self.obs[key])

    def markers(self, column: str) -> list[list[int]]:
        if column in (CLUSTER, LEIDEN) and "markers" in self.run:
            return self.run["markers"].specific_genes()[LEIDEN]
        return [
            self.chosen_genes[top].tolist() for top in self.run["quality"].markers.get(column, [])
        ]

    def find_gene(self, key: str) -> int:
        for names in (self.var.index.tolist(), self.symbols):
            if key in names:
                return names.index(key)
        raise unknown_key(key, list(self.obs.columns), self.symbols)

    def expression(self, genes: Sequence[int], cells: np.ndarray | None = None) -> np.ndarray:
        """Transformed values (cells, genes). Only genes that were not chosen need the input."""
        run = self.run
        filtered, normalized = run["filter"], run["normalize"]
        blocks: Iterator[Csr]
        if np.isin(genes, self.chosen_genes).all():
            held, blocks = self.chosen_genes, map(SparseRows.to_csr, normalized.matrix)
        else:
            if run.manifest["inputs"]:
                run.check_input()
            held, kept = np.unique(genes), FilteredCounts(run["ingest"], filtered)
            mask = np.isin(np.arange(filtered.input_genes), held)
            blocks = (
                kept.transformed(index, normalized.transform, mask)
                for index in range(filtered.input_blocks)
            )
        cells = np.arange(filtered.cells) if cells is None else cells
        values = np.empty((len(cells), len(genes)), np.float32)
        start = 0
        for block in blocks:
            matrix = block.to_scipy(len(held))
            inside = np.flatnonzero((cells >= start) & (cells < start + matrix.shape[0]))
            values[inside] = matrix[cells[inside] - start][:, held.searchsorted(genes)].toarray()
            start += matrix.shape[0]
        return values

    def _clusters(self) -> Groups:
        """Named by their markers, from which a biologist can tell the cell type."""
        clusters = Groups.numbered(self.run["quality"].cells.cluster)
        if len(markers := self.markers(CLUSTER)) < 2:
            return clusters
        names = [
            " ".join([f"{number}:", *(self.symbols[gene] for gene in top[:2])])
            for number, top in zip(clusters.names, markers, strict=True)
        ]
        return Groups(clusters.codes, names)


def unknown_key(key: str, columns: list[str], genes: list[str]) -> InputError:
    recased = [name for name in (*columns, *genes) if name.lower() == key.lower()]
    return InputError(
        f"There is no column of cells and no gene called {key!r} to colour by.",
        (f"Did you mean {recased[0]}?" if recased else did_you_mean(key, [*columns, *genes]))
        or f"The columns are: {', '.join(columns) or 'none'}.",
    )
