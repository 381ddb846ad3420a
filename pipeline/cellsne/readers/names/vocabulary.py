"""The names that tools and people give to what lies beside the genes."""

import re
from functools import lru_cache

from cellsne.readers.names.genes import simplified

# Reads that HTSeq and STAR gave to no gene. R puts an X before a leading underscore.
UNASSIGNED = re.compile(
    r"(X?__)?(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)

# No gene and no cell is called any of these. They are matched without case or punctuation.
_ANNOTATION = re.compile(
    r"(n|num|total|log10?p?total|log1pn)(counts?|genes?|umis?|features?|reads|transcripts|cells)"
    r"(bycounts|detected|expressed|rna|sct|adt|mt|mito|ribo|spatial)?"
    r"|(umi|gene|read|tscp|transcript)counts?|lib(rary)?size|sizefactors?|detectedgenes"
    r"|(pct|percent|frac(tion)?)(counts)?(mt|mito|ribo|rb|hb|ercc)|mito(ratio|fraction|percent|pct)"
    r"|seuratclusters?|origident|(rna|sct|integrated)snnres\d*|(leiden|louvain)(res)?\d*"
    r"|(cluster|batch|sample|donor|patient|plate|cell|well)(id|label|number|index)"
    r"|celltypes?(id|code|label)?|timepoint|pseudotime|doubletscore|(s|g2m)score"
    r"|(umap|tsne)[123xy]|(center|centre|centroid)[xyz]|[xyz]centroid|fov|eventlength|unnamed\d+"
    r"|(gene|transcript|tx|exon|exonic|effective|eff|feature)(length|len|size|start|end|width)(bp|kb)?"
    r"|length(bp|kb)?|strand|chrom(osome)?|entrez(gene)?(id)?|gc(content|percent)|basemean"
    r"|(mean|avg|average)(counts?|expr|expression)"
)
# These usually describe cells, but a gene could be called so.
_WORDS = frozenset(
    [
        "cluster",
        "clusters",
        "batch",
        "sample",
        "donor",
        "patient",
        "subject",
        "individual",
        "mouse",
        "animal",
        "plate",
        "well",
        "lane",
        "run",
        "replicate",
        "rep",
        "group",
        "condition",
        "treatment",
        "genotype",
        "tissue",
        "tumor",
        "tumour",
        "malignant",
        "type",
        "class",
        "label",
        "labels",
        "ident",
        "annotation",
        "state",
        "stage",
        "phase",
        "time",
        "day",
        "week",
        "age",
        "sex",
        "gender",
        "depth",
        "counts",
        "reads",
        "umi",
        "umis",
        "genes",
        "area",
        "volume",
        "x",
        "y",
        "z",
        "index",
        "id",
        "barcode",
        "cell",
        "cells",
        "library",
        "experiment",
        "dose",
        "doublet",
        "score",
        "region",
        "layer",
        "slice",
        "section",
        "total",
    ]
)

# Features that are measured beside the genes, by Cell Ranger's name for the type where it has one.
CONTROLS = {
    "Antibody Capture": r".*[|._]pAbO|.*[-_.]TotalSeq[-_.]?[ABC]\w*|(ADT|CITE)[-_:].+|.+[-_]ADT",
    "Multiplexing Capture": r".*[|._]stAbO|(HTO|Hashtag)[-_ ]?\d+|HTO[-_][A-Z]",
    "Negative Control": r"(?i:blank[-_. ]?\d+|Neg(Prb|Probe|ative)[-_. ]?\d+|NegProbe-\w+"
    r"|NegControl(Probe|Codeword)?[-_.].+|(Unassigned|Deprecated)Codeword[-_.]\d+"
    r"|(SystemControl|FalseCode)[-_.]?\d+)",
    # ERCC1 to ERCC8 are genes.
    "Spike-in": r"(?i:(\w+_|g)?ERCC[-_.]?\d{5}(\W.*)?|SIRV\d+)",
}
_CONTROL = re.compile("|".join(f"(?P<t{n}>{names})" for n, names in enumerate(CONTROLS.values())))


# The samples of a study have the same genes.
@lru_cache(maxsize=2**17)
def control_type(name: str) -> str | None:
    found = _CONTROL.fullmatch(name)
    return list(CONTROLS)[int(str(found.lastgroup)[1:])] if found else None


def is_annotation(name: str) -> bool:
    return _ANNOTATION.fullmatch(simplified(name)) is not None


def may_be_annotation(name: str) -> bool:
    """Whether a name is a word such as batch, or a phrase with such a word in it."""
    return not _WORDS.isdisjoint(re.findall(r"[^\W_]+", name.lower()))
