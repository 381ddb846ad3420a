"""Everything that a run's map can be coloured by: columns of cells, and genes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from cellsne.compat.folders.umap_file import all_layouts
from cellsne.core.ahead import made_ahead
from cellsne.core.groups import CLUSTER, LABEL, TSNE_CLUSTER, Groups
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.plotting.lookup import GeneNames
from cellsne.plotting.palette import colors_of
from cellsne.preprocess.expression import select
from cellsne.quality.labels import Column, read_column
from cellsne.readers.dataset import listed
from cellsne.results.colors import RunColors
from cellsne.stages.columns import result_obs
from cellsne.stages.parts.filtered_counts import FilteredCounts
from cellsne.stages.published import Layout

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Colorings:
    """Genes are given by their place in the run's input."""

    run: StoredRun
    basis: str = "X_tsne"

    @cached_property
    def input_obs(self) -> pd.DataFrame:
        return self.run.cell_metadata.obs()

    @cached_property
    def obs(self) -> pd.DataFrame:
        return result_obs(self.run, self.input_obs)

    @cached_property
    def genes(self) -> GeneNames:
        return GeneNames(self.run.source.var())

    @cached_property
    def chosen_genes(self) -> np.ndarray:
        return np.flatnonzero(self.run["normalize"].gene_mask(self.run.kept))

    @cached_property
    def input_colors(self) -> RunColors:
        return RunColors(self.run, self.obs, self.input_obs)

    @cached_property
    def layout(self) -> Layout:
        """The one that `basis` names, with or without its "X_"."""
        wanted = "x_" + self.basis.lower().removeprefix("x_").replace("-", "")
        layouts = {(each.key or f"X_{each.name}").lower(): each for each in all_layouts(self.run)}
        if wanted not in layouts:
            has = listed([key.removeprefix("x_") for key in layouts])
            raise InputError(
                f"The run has no layout called {self.basis!r}.",
                "Add it with `cellsne report RUN --umap`."
                if wanted == "x_umap"
                else f"It has {has}.",
            )
        return layouts[wanted]

    @property
    def default(self) -> str:
        named = LABEL if LABEL in self.obs else None
        return self.run.settings.color or named or self.run["quality"].grouping

    def map(self, make: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Side by side, except under a memory budget: each call may hold whole columns."""
        settings = self.run.settings
        return made_ahead(make, items, settings.threads if settings.memory is None else 1)

    def resolve(self, key: str) -> str | int:
        """The name of a column, or the place of a gene."""
        return key if key in self.obs else self.genes.find(key, list(self.obs.columns))

    def is_clusters(self, key: str) -> bool:
        return key == TSNE_CLUSTER or (key == CLUSTER and "clusters" in self.run)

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
        return dict(zip(names, colors_of(names, self.input_colors.get(key, {})), strict=True))

    def group_names(self, keys: Sequence[str], typed: Sequence[str]) -> list[str]:
        """A cluster is typed by its number, though it is shown with its markers."""
        named = self._clusters().names if typed and any(map(self.is_clusters, keys)) else []
        full = {name.partition(":")[0]: name for name in named}
        return [full.get(name, name) for name in typed]

    def markers(self, column: str = TSNE_CLUSTER) -> list[list[int]]:
        """For each group of the column, the genes that name it."""
        if self.is_clusters(column) and "markers" in self.run:
            return self.run["markers"].specific_genes()[CLUSTER]
        tops = self.run["quality"].markers.get(column, [])
        return [self.chosen_genes[top].tolist() for top in tops]

    def _column(self, key: str) -> Column:
        if self.is_clusters(key):
            return self._clusters()
        # With the cells' names, pandas would hash them all.
        return read_column(self.obs[key].reset_index(drop=True))

    def expression(self, genes: Sequence[int], cells: np.ndarray | None = None) -> np.ndarray:
        """Transformed values (cells, genes). Only genes that were not chosen need the input."""
        run, wanted = self.run, np.unique(genes)
        filtered, normalized = run.kept, run["normalize"]
        if are_chosen := np.isin(wanted, self.chosen_genes).all():
            mask = np.isin(self.chosen_genes, wanted)
        else:
            if run.source.original is not None:
                run.check_input()
            mask = np.isin(np.arange(filtered.input_genes), wanted)

        def read(index: int) -> np.ndarray:
            if are_chosen:
                block = normalized.matrix[index].to_csr()
                block = select(block, np.ones(len(block.indptr) - 1, bool), mask)
            else:
                kept = FilteredCounts(run.source, filtered)
                block = kept.transformed(index, normalized.transform, mask)
            return block.to_scipy(len(wanted)).toarray()

        cells = np.arange(filtered.cells) if cells is None else cells
        by_cell, start = np.argsort(cells), 0
        # A gene's values lie together, since callers take one gene at a time.
        rising, values = cells[by_cell], np.empty((len(genes), len(cells)), np.float32)
        count = len(normalized.matrix) if are_chosen else filtered.input_blocks
        for dense in made_ahead(read, range(count), run.settings.threads):
            inside = slice(*rising.searchsorted([start, start + len(dense)]))
            values[:, inside] = dense[rising[inside] - start].T[wanted.searchsorted(genes)]
            start += len(dense)
        places = np.empty_like(by_cell)
        places[by_cell] = np.arange(len(cells))
        for of_gene in values:
            of_gene[:] = of_gene.take(places)
        return values.T

    def _clusters(self) -> Groups:
        """Named by their markers, from which a biologist can tell the cell type."""
        clusters = Groups.numbered(self.run["quality"].cells.cluster)
        if len(markers := self.markers()) < 2:
            return clusters
        names = [
            " ".join([f"{number}:", *(self.genes.symbols[gene] for gene in top[:2])]).removesuffix(
                ":"
            )
            for number, top in zip(clusters.names, markers, strict=True)
        ]
        return Groups(clusters.codes, names)
