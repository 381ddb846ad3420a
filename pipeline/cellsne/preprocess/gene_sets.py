"""Sets of genes, given by a family's name, by their own names, by patterns or in files."""

import re
from collections.abc import Sequence
from fnmatch import translate

import numpy as np
import pandas as pd

from cellsne.errors import InputError
from cellsne.readers.names import genes
from cellsne.readers.names.gene_names import GeneNames

# The ribosome's proteins in vertebrates, flies, worms and yeast, but not the kinases RPS6K*.
_RIBOSOMAL = re.compile(
    r"(\w+_)?(rp[ls]-?\d+(\.\d|[abxyl]{1,2}\d?)?|rplp\d|rpsa|rla-\d|fau|uba52)", re.IGNORECASE
)


def ribosomal(var: pd.DataFrame) -> np.ndarray:
    return np.array([_RIBOSOMAL.fullmatch(name) is not None for name in genes.gene_symbols(var)])


def spellings(var: pd.DataFrame) -> pd.Index:
    """Each gene's name, then each one's symbol, then each one's ID, in lower case."""
    namings = [var.index, genes.gene_symbols(var), genes.gene_ids(var) or var.index]
    return pd.Index([name.lower() for naming in namings for name in naming], dtype=object)


def matching(
    var: pd.DataFrame, terms: Sequence[str], mito: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """A mask of the genes that any term matches, and the terms that match none.

    A term is a family, a symbol or ID in any case, a pattern such as HB[AB]*, or a regular
    expression that begins with ^.
    """
    names, families = spellings(var), {"mito": mito, "ribo": ribosomal(var)}
    known, found, unmatched = GeneNames(var), np.zeros(len(var), bool), []
    for term in terms:
        if term.lower() in families:
            mask = families[term.lower()]
        elif re.search(r"^\^|[*?[]", term):
            pattern = _compiled(term)
            mask = np.array([pattern.match(name) is not None for name in names])
        elif not (mask := names == term.lower()).any():
            mask = np.isin(np.arange(len(var)), known.places(term))
        found |= mask.reshape(-1, len(var)).any(axis=0)
        if not mask.any():
            unmatched.append(term)
    return found, unmatched


def _compiled(term: str) -> re.Pattern[str]:
    try:
        return re.compile(term if term[0] == "^" else translate(term), re.IGNORECASE)
    except re.error as error:
        raise InputError(
            f"The pattern of genes {term} is not a regular expression: {error}.",
            "Mend it, or use a plain pattern such as 'HB[AB]*'.",
        ) from None
