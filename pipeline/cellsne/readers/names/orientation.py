"""Whether a table's rows are cells or genes, told from the names along its two sides."""

import re

from cellsne.readers.names.genes import STABLE_ID, simplified

_CELL = re.compile(
    r"[ACGT]{8,}|(?i:(^|[\W_])(cell|barcode|bc|well|spot|nucleus|sample))|^(SRR|ERR|GSM)\d{5,}"
)
_GENE = re.compile(r"(?i)^(gene|feature|ercc)[\W_]*\d|^chr\w+[-:_]\d+[-_]\d+$")
# Symbols found in nearly any list of human or mouse genes.
_FAMILIAR = re.compile(
    r"(?i)(^|_)(mt-\w+|m?rp[ls]\d+\w?|slc\d+a\d+|z(nf|fp)\d+|tmem\d+\w?|linc\d+|c\d+orf\d+|\w+rik"
    r"|hla-\w+|cd\d{1,3}[a-z]?|s100a\d+|c[cx]{1,2}[lr]\d+|actb|gapdh|malat1|b2m|ms4a1|lyz2?)$"
)
_SYMBOL = re.compile(r"([A-Za-z]{2,8})[-\w.:]{0,10}")
_CORNERS = {
    **dict.fromkeys(["cell", "cells", "cellid", "cellname", "barcode", "barcodes"], -1),
    **dict.fromkeys(["cellindex", "fov"], -1),
    **dict.fromkeys(["gene", "genes", "geneid", "genename", "genesymbol", "symbol"], 1),
    **dict.fromkeys(["feature", "features", "featureid", "ensemblid", "ensemblgeneid"], 1),
}
_DECISIVE = 0.5


def gene_likeness(names: list[str]) -> float:
    """A score from -1 for names of cells to 1 for names of genes; 0 could be either."""
    names = names[:: max(1, len(names) // 2000)]
    if not names:
        return 0
    if sum(bool(STABLE_ID.search(name) or _GENE.search(name)) for name in names) > len(names) / 2:
        return 1
    if sum(bool(_CELL.search(name)) for name in names) > len(names) / 2:
        return -1
    familiar = sum(bool(_FAMILIAR.search(name)) for name in names)
    # Symbols start in many ways, while cells are numbered after a few stems.
    stems = {found[1].lower() for name in names if (found := _SYMBOL.fullmatch(name))}
    varied = len(stems) >= max(8, len(names) / 5)
    return min(1, 0.6 * varied + 0.6 * (0.01 * len(names) < familiar and len(stems) != 1))


def rows_are_genes(corner: str, rows: list[str], columns: list[str]) -> bool | None:
    """Whether a table's rows are genes, or None if the names do not settle it."""
    evidence = gene_likeness(rows) - gene_likeness(columns)
    evidence += _DECISIVE * _CORNERS.get(simplified(corner), 0)
    return None if abs(evidence) < _DECISIVE else evidence > 0


def is_a_name(field: str) -> bool:
    """Whether a table's first field is surely a gene or a barcode, and so no heading."""
    return bool(STABLE_ID.search(field) or _FAMILIAR.search(field) or re.search("[ACGT]{8}", field))
