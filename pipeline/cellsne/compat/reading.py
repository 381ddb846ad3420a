"""How release 0.2 read its input, which `--reading literal` asks for."""

from cellsne.core.reading_rules import ReadingRules

_RELEASE_0_2 = ReadingRules(
    formats=(
        ".h5ad",
        "AnnData Zarr",
        "Loom",
        "10x HDF5",
        "Matrix Market",
        "compressed HDF5",
        "an archive",
        "a text table",
    ),
    ranks_tool_outputs=False,
    reports_unread_counts=False,
    drops_repeated_cells=False,
    finds_annotations=False,
    finds_headerless_tables=False,
    knows_cosmx=False,
    repairs_name_lists=False,
    repairs_numbers=False,
    drops_unassigned_reads=False,
    infers_feature_types=False,
    sums_splicing_states=False,
    infers_mitochondrial_genes=False,
)
_RULES = {"auto": ReadingRules(), "literal": _RELEASE_0_2}


def reading_rules(reading: str) -> ReadingRules:
    """The rules for a value of the setting `reading`."""
    return _RULES[reading]
