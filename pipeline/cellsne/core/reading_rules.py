"""The judgements that the readers make about an input, each of which can be switched off."""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ReadingRules:
    """The defaults are today's rules. `compat.reading` has those of release 0.2."""

    # The names of the formats to look for in folders and in text files. None means every format.
    formats: Collection[str] | None = None
    # In a folder, tell a tool's counts from its other matrices and tables, and rank them by name.
    ranks_tool_outputs: bool = True
    # In a folder, mention counts in a format that is not read, and not a matrix's own name lists.
    reports_unread_counts: bool = True
    # Of samples whose counts show them to be the same cells, keep one.
    drops_repeated_cells: bool = True
    # Take a table's rows and columns of text, or of numbers that are no counts, as annotations.
    finds_annotations: bool = True
    # A first line that is a gene's name and numbers is a row of counts, and no header.
    finds_headerless_tables: bool = True
    # Name CosMx's cells by field of view, and leave out each field's background.
    knows_cosmx: bool = True
    # Read lists of barcodes and genes that have other headers, separators or column orders.
    repairs_name_lists: bool = True
    # In metadata, read grouped digits as numbers and a spreadsheet's errors as missing.
    repairs_numbers: bool = True
    # Leave out features such as __no_feature, which count reads that belong to no gene.
    drops_unassigned_reads: bool = True
    # Know spike-ins and blank probes by their names, and a feature type in any spelling.
    infers_feature_types: bool = True
    # Add up alevin-fry's spliced, unspliced and ambiguous columns of each gene.
    sums_splicing_states: bool = True
    # Know mitochondrial genes by bare symbol, ID or chromosome too, and not by prefix alone.
    infers_mitochondrial_genes: bool = True

    def looks_for(self, format: str) -> bool:
        return self.formats is None or format in self.formats
