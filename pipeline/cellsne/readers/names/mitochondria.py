"""Which genes lie on the mitochondrial genome."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from cellsne.readers.names.genes import STABLE_ID, find_column, gene_ids, gene_symbols

# MT-CO1 in humans, mt-Co1 in mice and mt:CoI in flies, perhaps after a genome as in GRCh38_MT-CO1.
# R turns the dash into a dot. The worm's genes have no common prefix.
_PREFIXED = re.compile(
    r"(\w+_)?(mt[-:].+|mt[._](nd|co|atp|cyb|cytb|rnr|t[a-z]\d?$).*)"
    r"|nduo-[1-6]|ndfl-4|ctc-[1-3]|ctb-1|atp-6|MTCE\.\d+",
    re.IGNORECASE,
)
# As NCBI has them for most animals, and as yeast and plants have them.
_BARE = re.compile(
    r"(mt)?(NA?D[1-6]|NA?D4L|COX?([1-3]|I{1,3})|ATP(ase)?[68]|CYT?-?B|COB)", re.IGNORECASE
)
# COX1 and COX2 are also what many panels call PTGS1 and PTGS2, so a few such names prove nothing.
_LEAST_BARE = 3
# Yeast has nuclear genes called RNR1 and RNR2, and no ND1.
_BARE_IN_ANIMALS = re.compile(r"(mt)?(RNR[12]|TRN[AC-IK-NP-TVWY][12]?)", re.IGNORECASE)
_BARE_IN_YEAST = re.compile(r"OLI1|VAR1|(15|21)S[-_]RRNA", re.IGNORECASE)
# The loci of Arabidopsis and of yeast say where they lie.
_LOCUS = re.compile(r"ATMG\d{5}|Q0[0-2]\d\d")
_CHROMOSOME = re.compile(r"(?i)(chr)?(M|MT|Mito|MtDNA)|mitochondrion(_genome)?")


def _ids(prefix: str, digits: int, numbers: str) -> frozenset[str]:
    return frozenset(f"{prefix}{number:0>{digits}}" for number in numbers.split())


# The proteins and ribosomal RNAs, for inputs that have no symbols.
_HUMAN_AND_MOUSE = _ids(
    "ENSG", 11, "198888 198763 198804 198712 228253 198899 198938 198840 212907 198886 198786 "
    "198695 198727 211459 210082",
) | _ids(
    "ENSMUSG", 11, "64341 64345 64351 64354 64356 64357 64358 64360 65947 64363 64367 64368 "
    "64370 64337 64339",
)  # fmt: skip
_IDS = _HUMAN_AND_MOUSE.union(
    _ids(
        "ENSRNOG",
        11,
        "30644 31033 34234 30371 33299 31979 30700 33615 31053 29707 29971 29042 31766",
    ),
    _ids(
        "ENSDARG",
        11,
        "63895 63899 63905 63908 63910 63911 63912 63914 63916 63917 63921 63922 63924",
    ),
    _ids(
        "FBgn",
        7,
        "13672 13673 13674 13675 13676 13678 13679 13680 13681 13682 13683 13684 13685 13686 13688",
    ),
    _ids(
        "WBGene",
        8,
        "829 10957 10958 10959 10960 10961 10962 10963 10964 10965 10966 10967 14454 14472",
    ),
)


def _matching(pattern: re.Pattern[str], names: Iterable[str]) -> np.ndarray:
    return np.array([pattern.fullmatch(name) is not None for name in names], bool)


def _namings(var: pd.DataFrame) -> set[tuple[str, ...]]:
    return {tuple(var.index), tuple(gene_symbols(var))}


def by_prefix(var: pd.DataFrame) -> np.ndarray:
    """The genes whose symbols have the usual prefix, or else the human and mouse ones by ID."""
    found = np.any([_matching(_PREFIXED, names) for names in _namings(var)], axis=0)
    if not found.any() and (ids := gene_ids(var)) is not None:
        return np.array([id in _HUMAN_AND_MOUSE for id in ids], bool)
    return found


def mitochondrial(var: pd.DataFrame, *, by_prefix_only: bool = False) -> np.ndarray:
    found = by_prefix(var)
    if by_prefix_only:
        return found
    for names in _namings(var):
        found |= _by_symbol(names)
    if found.any():
        return found
    # Symbols and IDs may be in a column of any name.
    texts = [list(map(str, column)) for _, column in var.items() if column.dtype.kind == "O"]
    for text in texts:
        if len(set(text)) > len(text) / 2 and (found := _by_symbol(text)).any():
            return found
    for text in [list(var.index), *texts]:
        ids = [part[1] if (part := STABLE_ID.search(name)) else name for name in text]
        if (found := _matching(_LOCUS, ids) | np.array([id in _IDS for id in ids], bool)).any():
            return found
    chromosomes = find_column(var, ("chr", "chrom", "chromosome", "chromosomename", "seqnames"))
    if chromosomes is None:
        return found
    # featureCounts gives the chromosome of every exon.
    return _matching(_CHROMOSOME, (name.partition(";")[0] for name in chromosomes))


def _by_symbol(names: Iterable[str]) -> np.ndarray:
    symbols = [_symbol(name) for name in names]
    found, bare = _matching(_PREFIXED, symbols), _matching(_BARE, symbols)
    seen = {symbols[at].upper().removeprefix("MT") for at in np.flatnonzero(bare)}
    if len(seen) < _LEAST_BARE:
        return found
    is_animal = any(symbol.startswith("ND") for symbol in seen)
    return found | bare | _matching(_BARE_IN_ANIMALS if is_animal else _BARE_IN_YEAST, symbols)


def _symbol(name: str) -> str:
    """Out of ID|symbol, symbol (ID), symbol__chrM and the like."""
    if name.isalnum():
        return name
    parts = re.split(r"\||__chr", STABLE_ID.sub("|", name))
    words = (part.strip(" _:;,/()-") for part in parts)
    return next((word for word in words if word and not word.isdigit()), name)
