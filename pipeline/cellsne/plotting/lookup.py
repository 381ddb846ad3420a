"""From what a user types to a gene or a column of cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from cellsne.core.groups import LABEL, RELIABILITY, STABILITY, TSNE_CLUSTER
from cellsne.errors import InputError
from cellsne.readers.dataset import listed
from cellsne.readers.names.genes import STABLE_ID, gene_ids, gene_symbols
from cellsne.settings.values import did_you_mean
from cellsne.stages.clusters import column_names
from cellsne.stages.contract import Results

# The columns that later stages may add to the input's.
_ADDED = (
    *(TSNE_CLUSTER, LABEL, RELIABILITY, STABILITY),
    *("n_genes", "n_genes_by_counts", "total_counts", "total_counts_mt", "pct_counts_mt"),
)


@dataclass(frozen=True)
class GeneNames:
    var: pd.DataFrame

    @cached_property
    def symbols(self) -> list[str]:
        return gene_symbols(self.var)

    @cached_property
    def spellings(self) -> list[list[str]]:
        """Each list has a name for every gene: the index, the symbols, and any stable IDs."""
        ids = gene_ids(self.var)
        return [list(map(str, self.var.index)), self.symbols, *([ids] if ids else [])]

    def place(self, key: str) -> int | None:
        stable = STABLE_ID.fullmatch(key)
        for spelled in (key, *([stable[1]] if stable else [])):
            for names in self.spellings:
                if spelled in names:
                    return names.index(spelled)
        return None

    def key(self, gene: int) -> str:
        """Its symbol, unless that would find another gene."""
        symbol = self.symbols[gene]
        return symbol if self.place(symbol) == gene else self.spellings[0][gene]

    def find(self, key: str, columns: Sequence[str] = ()) -> int:
        """`columns` are what else the key might have been meant for."""
        if (place := self.place(key)) is None:
            raise unknown_key(key, columns, self.symbols)
        return place


def unknown_key(key: str, columns: Sequence[str], genes: Sequence[str]) -> InputError:
    kinds = "column of cells and no gene" if columns else "gene"
    otherwise = f"The genes have names like {listed(genes[:3])}." if genes else ""
    return InputError(
        f"There is no {kinds} called {key!r} to colour by.",
        did_you_mean(key, [*columns, *genes])
        or (f"The columns are: {listed(columns, 30)}. {otherwise}" if columns else otherwise),
    )


def check_color_settings(run: Results) -> None:
    """Refuse a mistyped `--color` or `--report-genes` before the map is made, and not after."""
    settings = run.settings
    if settings.color is None and not settings.report_genes:
        return
    genes = GeneNames(run.source.var())
    for gene in settings.report_genes:
        genes.find(gene)
    added = [*_ADDED, *column_names(settings.resolutions), "doublet_score", "predicted_doublet"]
    columns = list(dict.fromkeys([*run.cell_metadata.obs().columns, *added]))
    if settings.color is not None and settings.color not in columns:
        genes.find(settings.color, columns)
