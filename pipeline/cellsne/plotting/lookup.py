"""From what a user types to a gene or a column of cells."""

from collections.abc import Sequence

import pandas as pd

from cellsne.core.groups import LABEL
from cellsne.engine import graph
from cellsne.errors import InputError
from cellsne.readers.dataset import listed
from cellsne.readers.names import gene_names
from cellsne.settings.values import did_you_mean
from cellsne.stages.columns import added_by
from cellsne.stages.contract import Results


class GeneNames:
    """The genes that a figure may be coloured by."""

    def __init__(self, var: pd.DataFrame) -> None:
        self.var = var
        self._names = gene_names.GeneNames(var)

    @property
    def symbols(self) -> list[str]:
        return self._names.symbols

    @property
    def spellings(self) -> list[list[str]]:
        return self._names.spellings

    def place(self, key: str) -> int | None:
        return next(iter(self._names.places(key)), None)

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
    added = [*added_by(graph.upstream(graph.STAGES.values(), settings), settings), LABEL]
    columns = list(dict.fromkeys([*run.cell_metadata.obs().columns, *added]))
    if settings.color is not None and settings.color not in columns:
        genes.find(settings.color, columns)
