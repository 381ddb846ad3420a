"""report.html: one file that needs no network, with as many cells and genes as an e-mail holds."""

from typing import Any

import numpy as np

from cellsne.compat.folders.umap_file import all_layouts
from cellsne.core.groups import Groups
from cellsne.core.locations import parse
from cellsne.engine.stored import StoredRun
from cellsne.plotting.colorings import Colorings
from cellsne.quality.sampling import RARE_CELLS, cell_weights, choose_cells
from cellsne.report.columns import (
    asked_genes,
    column_values,
    describe_columns,
    gene_levels,
    marker_genes,
)
from cellsne.report.data import layout_entry, section_entries, shared_data
from cellsne.report.genes import GeneSample, sample_genes
from cellsne.report.packing import pack, script_safe_json
from cellsne.report.template import render
from cellsne.results.label_table import clustering_key, clusters_of
from cellsne.store.hashing import hash_json

# More than this and a browser without a graphics card takes long to open the file.
MOST_CELLS = 200_000
# Under the 25 MB that e-mail allows.
_MOST_BYTES = 24_700_000
# For all that grows with the cells, before compression. Base64 adds a third, and the page must
# stay under 25 MB even if nothing compresses.
_CELL_BUDGET = 14_500_000
# Three layouts, the row in the input, and the weight.
_LAYOUT_BYTES = 3 * 3 * 4 + 8


def report_page(colorings: Colorings) -> list[bytes]:
    """The file, in pieces. The genes come last, so that a browser draws the map before them."""
    run = colorings.run
    entries, groupings = [], {}
    for entry, column in describe_columns(colorings):
        entries.append(entry)
        # Numbers are wide, so they are read again for the shown cells.
        if isinstance(column, Groups):
            groupings[entry["key"]] = column
    # These take a pass over all cells, which in a large run only the genes asked for are worth.
    genes = asked_genes(colorings) | (
        marker_genes(colorings) if run.kept.cells <= MOST_CELLS else {}
    )
    names = colorings.obs.index.to_numpy()
    name_bytes = np.mean([len(ascii(name)) for name in names[:: len(names) // 999 + 1]])
    cell_bytes = _LAYOUT_BYTES + name_bytes + 4 * len(entries) - 2 * len(groupings) + len(genes)
    filmed = run.map.block.snapshot_cells
    max_cells = max(min(int(_CELL_BUDGET / cell_bytes), MOST_CELLS), len(filmed))
    cells = choose_cells(groupings.values(), len(names), max_cells, filmed)

    data = shared_data(colorings, cells)

    def add_values(entry: dict[str, Any]) -> dict[str, Any]:
        column = groupings.get(entry["key"]) or colorings[entry["key"]]
        groups = {"groups": pack(entry["groups"])} if "groups" in entry else {}
        return entry | groups | {"values": pack(column_values(column, cells))}

    data["columns"] = list(colorings.map(add_values, entries))
    data["sections"] = section_entries(colorings, cells)
    data["layouts"] = [layout_entry(each.name, each.positions[cells]) for each in all_layouts(run)]
    data["cellNames"] = pack(names[cells].tolist())
    data["genes"]["featured"] = _featured(colorings, genes, cells)
    data["naming"] |= _naming(run, cells)
    if len(cells) < len(names):
        data["weights"] = pack(cell_weights(groupings.values(), len(names), cells))
    del data["sampling"]
    encoded = script_safe_json(data)
    sample = sample_genes(colorings, cells, _MOST_BYTES - len(render("", {})) - len(encoded))
    last = {
        "geneSample": sample and sample.entry,
        "sampling": _sampling_note(run, len(cells), sample),
    }
    return [render(parse(run.path).name, last, encoded), *(sample.bands if sample else ())]


def _featured(colorings: Colorings, notes: dict[int, str], cells: np.ndarray) -> list[Any]:
    """The genes that have a value in every shown cell."""
    columns = colorings.expression(list(notes), cells).T if notes else ()

    def entry(place: int, gene: int) -> dict[str, Any]:
        levels, offset, unit = gene_levels(columns[place])
        scale = {"offset": offset, "unit": unit}
        return {"gene": gene, "note": notes[gene], "values": pack(levels), **scale}

    return list(colorings.map(lambda each: entry(*each), enumerate(notes)))


def _naming(run: StoredRun, cells: np.ndarray) -> dict[str, Any]:
    """The browser keeps names by run and by row of its input, so they outlive any one map."""
    return {
        "input": hash_json(run.manifest["fingerprint"]),
        "folder": hash_json(run.path),
        "rows": pack(np.flatnonzero(run.kept.cell_mask())[cells].astype(np.int32)),
        "clustering": clustering_key(clusters_of(run)),
    }


def _sampling_note(run: StoredRun, shown: int, genes: GeneSample | None) -> str:
    notes = []
    if shown < run.kept.cells:
        notes.append(
            f"The maps on this page show a sample of {shown:,} of the {run.kept.cells:,} cells. "
            f"Rare groups are kept, with up to about {RARE_CELLS} cells each, so they look larger "
            "than they are. The legend's counts, the measures and map.png are of all cells."
        )
    if genes and genes.cells < shown:
        notes.append(
            f"To keep the file small, most genes have values in a sample of {genes.cells:,} cells, "
            "which favours rare clusters. Any in the “Colour by” list have them in every cell "
            "drawn; “cellsne report RUN --report-genes GENE” adds one."
        )
    if genes and genes.genes < run.kept.input_genes:
        notes.append(f"Only the {genes.genes:,} genes that made the map can be shown.")
    return " ".join([*notes, "“cellsne view RUN” shows every cell and gene."]) if notes else ""
