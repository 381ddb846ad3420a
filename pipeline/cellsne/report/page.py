"""report.html: one file that holds its data, its style and its script, and needs no network."""

import html
from dataclasses import asdict
from importlib.resources import files
from string import Template
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_hex

from cellsne.compat.folders.umap_file import all_layouts
from cellsne.core.locations import parse
from cellsne.core.stored_names import to_stored
from cellsne.engine.stored import StoredRun
from cellsne.plotting.colorings import Colorings
from cellsne.plotting.layout import flatten
from cellsne.plotting.palette import MISSING, RAMP
from cellsne.quality.diagnoses import CHECKED, diagnose
from cellsne.quality.measures import sample_cells
from cellsne.quality.stability import STABLE
from cellsne.report import methods
from cellsne.report.cells import Shown, show_cells
from cellsne.report.charts import charts
from cellsne.report.genes import gene_library
from cellsne.report.markers import marker_sets
from cellsne.report.naming import naming
from cellsne.report.packing import pack, script_safe_json
from cellsne.report.reading import reading_notes
from cellsne.report.samples import sample_quality
from cellsne.results.summary import group_stability
from cellsne.stages.normalize import of_transform

_SCRIPTS = (
    *("basics", "coloring", "view", "gestures", "lasso", "legend", "genes", "ranking", "names"),
    *("explorer", "markers", "selection", "naming", "saving", "link"),
    *("charts", "samples", "sections", "start"),
)
# Of the data. With its style and script, the page stays under the 25 MB that e-mail allows.
_MOST_BYTES = 24_500_000
# Over all the small maps of a sweep.
_SWEEP_DOTS = 80_000


def report_page(colorings: Colorings) -> list[bytes]:
    """The file, in pieces. The genes come last, so that a browser draws the map before them."""
    run = colorings.run

    def asset(name: str) -> str:
        return (files("cellsne.report") / "assets" / name).read_text("utf-8")

    shown = show_cells(colorings, run.map.block.snapshot_cells)
    data = _data(colorings, shown)
    genes, bands = gene_library(colorings, shown.cells, _MOST_BYTES - len(script_safe_json(data)))
    page = Template(asset("page.html")).substitute(
        title=html.escape(parse(run.path).name),
        methods=html.escape(f"{methods.paragraph(run)} {methods.details(run)}"),
        style=asset("page.css"),
        script="\n".join(asset(f"{name}.js") for name in _SCRIPTS),
        data=script_safe_json(data | {"genes": genes}),
    )
    return [page.encode(errors="replace"), *bands]


def _data(colorings: Colorings, shown: Shown) -> dict[str, Any]:
    run = colorings.run
    embedding = run.map
    positions, filmed = embedding.positions, embedding.block.snapshot_cells
    return {
        **shown.data,
        **_layouts(run, positions, shown.cells),
        "shown": len(shown.cells),
        "facts": _facts(run),
        "expression": of_transform(run["normalize"].transform),
        "reading": reading_notes(run),
        "ramp": [to_hex(color) for color in mpl.colormaps[RAMP](np.linspace(0, 1, 64))],
        "missing": MISSING,
        "diagnoses": [asdict(each) for each in diagnose(run["quality"].symptoms)],
        "checked": CHECKED,
        "film": _film(run, filmed, shown.cells),
        "sweep": _sweep(run, shown.cells),
        "charts": charts(run),
        "settings": methods.every_setting(run),
        "markers": marker_sets(colorings),
        "samples": sample_quality(run, colorings.input_obs),
        "naming": naming(run, shown.cells),
    }


def _facts(run: StoredRun) -> str:
    inputs = [parse(name).name for name in run.manifest["inputs"]]
    perplexities = ", ".join(f"{value:.3g}" for value in run["sigma"].perplexities)
    facts = inputs if len(inputs) < 3 else [f"{len(inputs)} inputs"]
    return " · ".join([*facts, f"{run.kept.cells:,} cells", f"perplexity {perplexities}"])


def _layout(positions: np.ndarray, **facts: Any) -> dict[str, Any]:
    drawn = flatten(positions) if positions.shape[1] == 1 else positions
    return {"positions": pack(drawn.astype(np.float32)), "dims": drawn.shape[1], **facts}


def _layouts(run: StoredRun, positions: np.ndarray, cells: np.ndarray) -> dict[str, Any]:
    quality = run["quality"]
    layouts = [
        _layout(each.positions[cells], name=each.name, measures=dict(each.measures))
        for each in all_layouts(run)
    ]
    note = (
        "PCA tends to keep large distances and to lose neighbours; t-SNE does the reverse. Class "
        f'neighbours are those of "{quality.grouping}". Only t-SNE has a KL divergence.'
    )
    if (scored := len(sample_cells(len(positions)))) < len(positions):
        note += f" Neighbours are scored for {scored:,} random cells, among all cells."
    if all(layout["name"] != "UMAP" for layout in layouts):
        note += " “cellsne report RUN --umap” adds UMAP."
    return {"layouts": layouts, "comparison": note}


def _film(run: StoredRun, filmed: np.ndarray, cells: np.ndarray) -> dict[str, Any]:
    block, by_cell = run.map.block, np.argsort(cells)
    frames = zip(block.snapshots, block.snapshot_steps.tolist(), strict=True)
    return {
        "cells": pack(by_cell[np.searchsorted(cells[by_cell], filmed)].astype(np.int32)),
        "frames": [_layout(positions, step=step) for positions, step in frames],
        "note": "Each frame is scaled to fit." + _sample_note(len(filmed), run.kept.cells),
    }


def _sweep(run: StoredRun, cells: np.ndarray) -> dict[str, Any]:
    if "sweep" not in run:
        return {
            "note": "This is one map of many that the data allow. “cellsne sweep RUN” makes "
            "others, at several perplexities and starts, and shows here which groups hold."
        }
    sweep = run["sweep"]
    # The page's cells are shuffled, so the first ones are a sample.
    cells = cells[: _SWEEP_DOTS // len(sweep.maps)]
    maps = [
        _layout(block.positions[cells], measures=to_stored(measures) | {"kl": float(block.kl)})
        for block, measures in zip(sweep.maps, sweep.measures, strict=True)
    ]
    return {
        "note": "Each map has its own random start, and is turned to match the main one. "
        "Cohesion is 1 for a group that keeps to itself and 0 for one mixed by chance; a group is "
        f"stable if it reaches {STABLE} at every perplexity. Cell stability is the group's mean "
        "tsne_stability." + _sample_note(len(cells), run.kept.cells),
        "rows": [
            {"name": f"Perplexity {perplexity:.3g}", "maps": maps[first : first + sweep.starts]}
            for perplexity, first in zip(
                sweep.perplexities, range(0, len(maps), sweep.starts), strict=True
            )
        ],
        "groupings": [
            {"name": name, "groups": rows} for name, rows in group_stability(run).items()
        ],
    }


def _sample_note(shown: int, cells: int) -> str:
    return f" A sample of {shown:,} cells is drawn." if shown < cells else ""
