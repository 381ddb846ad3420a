"""Settings that say what to read from the input."""

from dataclasses import dataclass
from typing import Literal

from cellsne.settings.declare import setting


@dataclass(frozen=True, kw_only=True)
class InputSettings:
    """How the input is read. None and "auto" mean that the input itself decides."""

    layer: str | None = setting(
        None, "the layer that holds the counts; raw means .raw (default: X)"
    )
    use_rep: str | None = setting(
        None,
        "map this entry of obsm as it is, with no preprocessing; X means the matrix itself",
    )
    genome: str | None = setting(None, "the genome to keep, in a 10x input with several")
    feature_types: str | tuple[str, ...] | None = setting(
        None, "the feature types to keep, or all (default: Gene Expression)"
    )
    cells_in: Literal["auto", "rows", "columns"] = setting(
        "auto", "where a text table or Matrix Market file has its cells"
    )
    annotations: str | tuple[str, ...] | None = setting(
        None,
        "the rows or columns of numbers that annotate cells or genes, or none (default: guessed)",
    )
    modality: str | None = setting(None, "the modality to read of a MuData file (default: its RNA)")
    worksheet: str | None = setting(
        None,
        "the worksheet of a workbook that holds the counts (default: the largest)",
    )
    reading: Literal["auto", "literal"] = setting(
        "auto",
        "literal takes every row of numbers for a gene, keeps controls and repeated cells, and "
        "finds mitochondrial genes by prefix alone, as release 0.2 did",
        before="literal",
    )
    join: Literal["intersection", "union"] = setting(
        "intersection",
        "genes kept of several samples; in a union, a gene that a sample lacks counts as zero",
    )
    libraries: str = setting(
        "auto",
        "the aggregation.csv that names the libraries of `cellranger aggr` as samples; numbered "
        "needs no table, and none keeps them as one sample; auto looks beside the matrix",
        path=True,
        before="none",
    )
    obs: str | tuple[str, ...] | None = setting(
        None, "tables of cell metadata, joined by barcode", path=True
    )
    encoding: str | None = setting(
        None,
        "encoding of text inputs (default: by byte-order mark, else UTF-8, else cp1252)",
    )


def as_tuple(value: str | tuple[str, ...] | None) -> tuple[str, ...]:
    """A setting that takes one text or several."""
    return (value,) if isinstance(value, str) else tuple(value or ())
