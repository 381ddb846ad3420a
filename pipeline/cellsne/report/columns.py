"""The columns of cells and the genes that the page offers to colour by."""

from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import numpy as np

from cellsne.core.groups import (
    CLUSTER,
    COARSE_LABEL,
    FINE_CLUSTER,
    RELIABILITY,
    STABILITY,
    TSNE_CLUSTER,
    Groups,
)
from cellsne.plotting.colorings import Colorings
from cellsne.plotting.layout import color_range
from cellsne.plotting.palette import colors_of
from cellsne.quality.labels import Column
from cellsne.report import qc
from cellsne.stages.columns import added_columns

_MOST_MARKERS = 40
# Columns that a run writes under two names.
_COPIES = {CLUSTER: TSNE_CLUSTER, "n_genes": "n_genes_by_counts"}

# The run's own columns: what the page calls them, and what it says of them.
_OWN = {
    TSNE_CLUSTER: ("Clusters", "Clusters of similar cells, each with the genes that tell it best."),
    FINE_CLUSTER: ("Finer clusters", "Found at a higher resolution, to show rare types."),
    COARSE_LABEL: ("Your coarser names", ""),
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
    **{key: (measure.title, "") for key, measure in qc.MEASURES.items()},
    "total_counts_mt": ("Mitochondrial counts", ""),
    "doublet_score": ("Doublet score", ""),
    "predicted_doublet": ("Called a doublet", ""),
}


def describe_columns(colorings: Colorings) -> Iterator[tuple[dict[str, Any], Column]]:
    """Each column's entry in the page's data, without its values; and the column itself."""
    run = colorings.run
    found = list(added_columns(run))
    copies = {key: own for key, own in _COPIES.items() if key in found}
    hidden = {*copies, *(qc.MITOCHONDRIAL if qc.lacks_mitochondria(run) else ())}
    keys = dict.fromkeys([TSNE_CLUSTER, *found, *colorings.obs])

    def describe(key: str) -> tuple[dict[str, Any], Column]:
        name, note = _OWN.get(key, (key, "")) if key in found else (key, "")
        entry = {
            "key": key,
            "aliases": [copy for copy, own in copies.items() if own == key],
            "name": name,
            "section": "Found by cellsne" if key in found else "Your columns",
            "note": note,
            "onHover": key in (run["quality"].grouping, TSNE_CLUSTER, RELIABILITY),
        }
        if isinstance(column := colorings[key], Groups):
            return entry | _groups(colorings, key, column), column
        return entry | _scale(_as_floats(column)), column

    return colorings.map(describe, (key for key in keys if key not in hidden))


def column_values(column: Column, cells: np.ndarray) -> np.ndarray:
    if isinstance(column, Groups):
        return column.codes[cells].astype(np.int16)
    return _as_floats(column[cells])


def _as_floats(values: np.ndarray) -> np.ndarray:
    return np.clip(values, -3e38, 3e38).astype(np.float32)


def _groups(colorings: Colorings, key: str, column: Groups) -> dict[str, Any]:
    ids = [name.partition(":")[0] for name in column.names] if key == TSNE_CLUSTER else column.names
    colors = colors_of(column.names, colorings.input_colors.get(key, {}))
    rows = zip(ids, column.names, column.sizes.tolist(), colors, strict=True)
    return {
        "groups": [dict(zip(("id", "name", "size", "color"), row, strict=True)) for row in rows],
        "unlabeled": int((column.codes < 0).sum()),
    }


def _scale(values: np.ndarray) -> dict[str, Any]:
    known, ends = values[np.isfinite(values)], color_range(values)
    extent = (float(known.min()), float(known.max())) if len(known) else ends
    gaps = len(known) < len(values)
    return {"offset": 0, "unit": 1, "range": ends, "extent": extent, "hasGaps": gaps}


def asked_genes(colorings: Colorings) -> dict[int, str]:
    """Those of --color and --report-genes, each with an empty note."""
    asked = list(colorings.run.settings.report_genes)
    if colorings.default not in colorings.obs:
        asked.insert(0, colorings.default)
    return dict.fromkeys(map(colorings.genes.find, asked), "")


def marker_genes(colorings: Colorings) -> dict[int, str]:
    """Every group's best marker among the variable genes, then its next, each with a note."""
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


def gene_levels(values: np.ndarray) -> tuple[np.ndarray, float, float]:
    """A byte for each value, and the offset and unit that undo it. Only zero is rounded to zero."""
    offset = min(float(values.min(initial=0)), 0)
    unit = (float(values.max(initial=0)) - offset) / 255 or 1
    levels = np.rint((values - offset) / unit).astype(np.uint8)
    return (levels if offset else np.maximum(levels, values > 0)), offset, unit
