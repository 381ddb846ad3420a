"""Finds genes by name, symbol or ID, however another tool has spelled them."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from cellsne.readers.names.genes import gene_ids, gene_symbols, loose_spelling, without_version
from cellsne.readers.names.spelling import NOT_FOUND

# From the strictest. `str` leaves a name as it is.
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    without_version,
    loose_spelling,
    lambda name: loose_spelling(name).lower(),
)


class GeneNames:
    """The genes of a frame, for names that a user typed or listed."""

    def __init__(self, var: pd.DataFrame) -> None:
        self.var = var
        self._tables: dict[Callable[[str], str], dict[str, list[int]]] = {}

    @cached_property
    def symbols(self) -> list[str]:
        return gene_symbols(self.var)

    @cached_property
    def spellings(self) -> list[list[str]]:
        """Each list has a name for every gene: the index, the symbols, and any stable IDs."""
        ids = gene_ids(self.var)
        return [list(map(str, self.var.index)), self.symbols, *([ids] if ids else [])]

    def places(self, name: str) -> list[int]:
        """Every gene that a name may mean, in the strictest spelling that fits any. Best first."""
        for spell in _SPELLINGS:
            if spell not in self._tables:
                table = self._tables[spell] = {}
                for names in self.spellings:
                    for gene, own in enumerate(names):
                        table.setdefault(spell(own), []).append(gene)
            if found := self._tables[spell].get(spell(name)):
                return list(dict.fromkeys(found))
        return []

    def find(self, names: Iterable[str]) -> np.ndarray:
        """The position of each name's gene, or NOT_FOUND."""
        return np.array([(self.places(name) or [NOT_FOUND])[0] for name in names], np.int64)
