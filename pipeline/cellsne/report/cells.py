"""The cells that the report shows, with their names and all that colours them."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from cellsne.core.groups import CLUSTER, RELIABILITY, STABILITY, TSNE_CLUSTER, Groups
from cellsne.plotting.colorings import Colorings
from cellsne.plotting.layout import anchors, color_range
from cellsne.plotting.palette import colors_of, group_colors
from cellsne.quality.labels import Column
from cellsne.quality.sampling import RARE_CELLS, cell_weights, choose_cells
from cellsne.report.charts import QC
from cellsne.report.packing import MOST_CELLS, pack
from cellsne.results.summary import obs_columns

# For all that grows with the cells, before compression. Base64 adds a third, and the page must
# stay under 25 MB even if nothing compresses.
_BUDGET = 15_000_000
# Three layouts, the row in the input, and the weight.
_LAYOUT_BYTES = 3 * 3 * 4 + 8
_MOST_MARKERS = 40
_NAME_COLORS = 128
# Columns that a run writes under two names.
_COPIES = {CLUSTER: TSNE_CLUSTER, "n_genes": "n_genes_by_counts"}

# The run's own columns: what the page calls them, and what it says of them.
_OWN = {
    TSNE_CLUSTER: ("Clusters", "Clusters of similar cells, each with the genes that tell it best."),
    RELIABILITY: (
        "Reliability",
        "1 if a cell's nearest cells in the data lie next to it on the map; 0 if they lie no "
        "nearer than chance.",
    ),
    STABILITY: (
        "Stability",
        "1 if a cell's neighbours on this map lie next to it in every map of the sweep; 0 if they "
        "lie no nearer than chance.",
    ),
    **{key: (title, "") for key, (title, _) in QC.items()},
    "total_counts_mt": ("Mitochondrial counts", ""),
    "doublet_score": ("Doublet score", ""),
    "predicted_doublet": ("Called a doublet", ""),
}


@dataclass(frozen=True)
class Shown:
    cells: np.ndarray
    # Entries of the page's data.
    data: dict[str, Any]


def show_cells(colorings: Colorings, required: np.ndarray) -> Shown:
    """As many cells as fit, the `required` ones among them."""
    run, obs = colorings.run, colorings.obs
    found = [*obs_columns(run), *run.kept.quality_columns()]
    copies = {key: own for key, own in _COPIES.items() if key in found}
    keys = [key for key in dict.fromkeys([*found, *obs]) if key not in copies]
    # Numbers are wide, so they are held only for the shown cells.
    groupings = {key: column for key in keys if isinstance(column := colorings[key], Groups)}
    genes = _genes(colorings)
    names = obs.index.to_numpy()
    name_bytes = np.mean([len(ascii(name)) for name in names[:: len(names) // 999 + 1]])
    column_bytes = 4 * len(keys) - 2 * len(groupings)
    max_cells = int(_BUDGET / (_LAYOUT_BYTES + name_bytes + column_bytes + len(genes)))
    max_cells = int(np.clip(max_cells, len(required), MOST_CELLS))
    cells = choose_cells(groupings.values(), len(obs), max_cells, required)
    positions = run.map.positions[cells]

    def entry(key: str) -> dict[str, Any]:
        name, note = _OWN.get(key, (key, "")) if key in found else (key, "")
        column = groupings.get(key) or colorings[key]
        return {
            "key": key,
            "aliases": [copy for copy, own in copies.items() if own == key],
            "name": name,
            "section": "Found by cellsne" if key in found else "Your columns",
            "note": note,
            "onHover": key in (run["quality"].grouping, TSNE_CLUSTER, RELIABILITY),
            **_column(column, cells, positions, colorings.input_colors.get(key, {})),
        }

    entries = [entry(key) for key in sorted(keys, key=lambda key: key != TSNE_CLUSTER)]
    if genes:
        values = colorings.expression(list(genes), cells)
        entries += [
            {
                "key": colorings.genes.key(gene),
                "name": colorings.genes.symbols[gene],
                "section": "Genes",
                "gene": gene,
                "note": note,
                **_gene(column),
            }
            for (gene, note), column in zip(genes.items(), values.T.copy(), strict=True)
        ]
    default = colorings.resolve(colorings.default)
    data = {
        "names": pack(names[cells].tolist()),
        "weights": pack(cell_weights(groupings.values(), len(obs), cells)),
        "palette": group_colors(_NAME_COLORS),
        "columns": entries,
        "color": default if isinstance(default, str) else colorings.genes.key(default),
        "sampling": _sampling_note(len(cells), len(obs)),
    }
    return Shown(cells, data)


def _genes(colorings: Colorings) -> dict[int, str]:
    """Those that every shown cell has a value of, with a note on each.

    That takes a pass over all cells, which in a large run only the genes asked for are worth.
    """
    asked = list(colorings.run.settings.report_genes)
    if colorings.default not in colorings.obs:
        asked.insert(0, colorings.default)
    markers = _markers(colorings) if len(colorings.obs) <= MOST_CELLS else {}
    return dict.fromkeys(map(colorings.genes.find, asked), "") | markers


def _markers(colorings: Colorings) -> dict[int, str]:
    """Every group's best marker, then its next, among the genes that the run folder holds."""
    markers: dict[int, str] = {}
    for column in colorings.run["quality"].markers:
        groups = colorings[column]
        assert isinstance(groups, Groups)
        for genes in zip_longest(*colorings.markers(column)):
            for gene, name in zip(genes, groups.names, strict=True):
                group = f"cluster {name.partition(':')[0]}" if column == TSNE_CLUSTER else name
                if gene is not None and gene in colorings.chosen_genes:
                    markers.setdefault(gene, f"A marker of {group}.")
    best = sorted(list(markers)[:_MOST_MARKERS], key=colorings.genes.symbols.__getitem__)
    return {gene: markers[gene] for gene in best}


def _column(
    column: Column, cells: np.ndarray, positions: np.ndarray, colors: Mapping[str, str]
) -> dict[str, Any]:
    if not isinstance(column, Groups):
        values = np.clip(column[cells], -3e38, 3e38).astype(np.float32)
        return {"values": pack(values), "range": color_range(values)}
    shown = Groups(column.codes[cells].astype(np.int16), column.names)
    rows = zip(
        column.names,
        column.sizes.tolist(),
        colors_of(column.names, colors),
        anchors(positions, shown).tolist(),
        strict=True,
    )
    return {
        "values": pack(shown.codes),
        "groups": pack(
            [dict(zip(("name", "size", "color", "anchor"), row, strict=True)) for row in rows]
        ),
        "unlabeled": int((column.codes < 0).sum()),
    }


def _gene(values: np.ndarray) -> dict[str, Any]:
    """One byte a cell is enough for a colour. Unless values are signed, zero stays apart."""
    offset = min(float(values.min()), 0)
    unit = (float(values.max()) - offset) / 255 or 1
    levels = np.ceil((values - offset) / unit - 1e-3).astype(np.uint8)
    low, high = color_range(values[levels > 0])
    scale = {"offset": offset, "unit": unit, "range": (min(low, 0), high)}
    return {"values": pack(levels), "isExpression": True, "zeroIsGray": offset == 0, **scale}


def _sampling_note(shown: int, cells: int) -> str:
    if shown == cells:
        return ""
    return (
        f"The maps on this page show a sample of {shown:,} of the {cells:,} cells. Rare groups are "
        f"kept, with up to about {RARE_CELLS} cells each, so they look larger than they are. The "
        "legend's counts, the measures and map.png are of all cells."
    )
