"""Everything that a run's map can be coloured by: columns of cells, and genes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cellsne.engine.stored import StoredRun
from cellsne.plotting.keys import GeneNames
from cellsne.plotting.palette import group_colors
from cellsne.quality.labels import CLUSTER, LABEL, LEIDEN, Column, Groups, read_column
from cellsne.readers.sparse import Csr, SparseRows
from cellsne.results.contents import map_columns
from cellsne.results.tables import cell_table, with_columns
from cellsne.stages.filtered_counts import FilteredCounts


@dataclass(frozen=True)
class Colorings:
    """Genes are given by their place in the run's input."""

    run: StoredRun

    @cached_property
    def obs(self) -> pd.DataFrame:
        return with_columns(cell_table(self.run), map_columns(self.run))

    @cached_property
    def genes(self) -> GeneNames:
        return GeneNames(self.run["ingest"].var())

    @cached_property
    def chosen_genes(self) -> np.ndarray:
        return np.flatnonzero(self.run["normalize"].gene_mask(self.run["filter"]))

    @property
    def default(self) -> str:
        named = LABEL if LABEL in self.obs else None
        return self.run.settings.color or named or self.run["quality"].grouping

    def resolve(self, key: str) -> str | int:
        """The name of a column, or the place of a gene."""
        return key if key in self.obs else self.genes.find(key, list(self.obs.columns))

    def is_clusters(self, key: str) -> bool:
        return key == CLUSTER or (key == LEIDEN and "clusters" in self.run)

    def __getitem__(self, key: str) -> Column:
        return self.several([key])[0][1]

    def several(self, keys: Sequence[str]) -> list[tuple[str, Column]]:
        """Each key with its values. The genes among them are read in one pass."""
        genes = {key: gene for key in keys if isinstance(gene := self.resolve(key), int)}
        read = self.expression(list(genes.values())).T if genes else ()
        values = dict(zip(genes, read, strict=True))
        return [(key, values[key] if key in genes else self._column(key)) for key in keys]

    def colors(self, key: str) -> dict[str, str]:
        """The colour that each group of a column has in the run's own figures."""
        groups = read_column(self.obs[key])
        names = groups.names if isinstance(groups, Groups) else []
        return dict(zip(names, group_colors(len(names)), strict=True))

    def group_names(self, keys: Sequence[str], typed: Sequence[str]) -> list[str]:
        """A cluster is typed by its number, though it is shown with its markers."""
        named = self._clusters().names if typed and any(map(self.is_clusters, keys)) else []
        full = {name.partition(":")[0]: name for name in named}
        return [full.get(name, name) for name in typed]

    def markers(self, column: str = CLUSTER) -> list[list[int]]:
        """For each group of the column, the genes that name it."""
        if self.is_clusters(column) and "markers" in self.run:
            return self.run["markers"].specific_genes()[LEIDEN]
        tops = self.run["quality"].markers.get(column, [])
        return [self.chosen_genes[top].tolist() for top in tops]

    def _column(self, key: str) -> Column:
        return self._clusters() if self.is_clusters(key) else read_column(self.obs[key])

    def expression(self, genes: Sequence[int], cells: np.ndarray | None = None) -> np.ndarray:
        """Transformed values (cells, genes). Only genes that were not chosen need the input."""
        run = self.run
        filtered, normalized = run["filter"], run["normalize"]
        blocks: Iterator[Csr]
        if np.isin(genes, self.chosen_genes).all():
            held, blocks = self.chosen_genes, map(SparseRows.to_csr, normalized.matrix)
        else:
            if run["ingest"].original is not None:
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
        if len(markers := self.markers()) < 2:
            return clusters
        names = [
            " ".join([f"{number}:", *(self.genes.symbols[gene] for gene in top[:2])])
            for number, top in zip(clusters.names, markers, strict=True)
        ]
        return Groups(clusters.codes, names)
