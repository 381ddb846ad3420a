"""The data that the page needs from either source: `Report` in scripts/types.d.ts."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from cellsne.core.groups import LABEL, TSNE_CLUSTER
from cellsne.core.locations import parse
from cellsne.engine.stored import StoredRun
from cellsne.plotting.colorings import Colorings
from cellsne.plotting.layout import flatten
from cellsne.plotting.palette import MISSING, RAMP_COLORS, group_colors
from cellsne.report import qc
from cellsne.report.markers import marker_sets
from cellsne.report.packing import pack
from cellsne.report.parts import Film, Part, SmallMap
from cellsne.report.sections import SECTIONS
from cellsne.stages.normalize import of_transform

_NAME_COLORS = 128


def shared_data(colorings: Colorings, cells: np.ndarray) -> dict[str, Any]:
    """All but the sections and the values of `cells`: the kept cells that the page has."""
    run, names = colorings.run, colorings.genes
    default = colorings.resolve(colorings.default)
    samples = qc.find_samples(run, colorings.input_obs)
    has_genes = run.kept.gene_table is not None
    aliases = [each for each in names.spellings if has_genes and each != names.symbols]
    return {
        "facts": _facts(run),
        "cells": run.kept.cells,
        "shown": len(cells),
        "weights": None,
        "sampling": "",
        "color": default if isinstance(default, str) else names.key(default),
        "sampleColumn": samples and samples[0],
        "genes": {
            "symbols": pack(names.symbols if has_genes else []),
            "aliases": [pack(each) for at, each in enumerate(aliases) if each not in aliases[:at]],
            "expression": of_transform(run["normalize"].transform),
        },
        "markers": marker_sets(colorings),
        "naming": {"clusterColumn": TSNE_CLUSTER, "labelColumn": LABEL},
        "palette": group_colors(_NAME_COLORS),
        "ramp": RAMP_COLORS,
        "missing": MISSING,
    }


def section_entries(colorings: Colorings, cells: np.ndarray) -> list[dict[str, Any]]:
    sections = colorings.map(lambda section: section(colorings), SECTIONS)
    return [_plain(section, cells) for section in sections if section]


def layout_entry(name: str, positions: np.ndarray) -> dict[str, Any]:
    flat = drawn(positions)
    return {"name": name, "dims": flat.shape[1], "positions": pack(flat)}


def drawn(positions: np.ndarray) -> np.ndarray:
    """The positions in the two or three dimensions that the page draws."""
    return np.asarray(flatten(positions) if positions.shape[1] == 1 else positions, np.float32)


def _facts(run: StoredRun) -> str:
    inputs = [parse(name).name for name in run.manifest["inputs"]]
    perplexities = ", ".join(f"{value:.3g}" for value in run["sigma"].perplexities)
    facts = inputs if len(inputs) < 3 else [f"{len(inputs)} inputs"]
    return " · ".join([*facts, f"{run.kept.cells:,} cells", f"perplexity {perplexities}"])


def _plain(value: Any, cells: np.ndarray) -> Any:
    """A section, or any piece of one, as JSON."""
    if isinstance(value, np.ndarray):
        return [float(f"{number:.6g}") for number in value.tolist()]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [_plain(each, cells) for each in value]
    if not is_dataclass(value):
        return value
    own = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, SmallMap):
        # The page's cells are shuffled, so the first ones are a sample.
        own["layout"] = layout_entry("", own.pop("positions")[cells[: own.pop("most_dots")]])
    elif isinstance(value, Film):
        places = np.zeros(cells.max() + 1, np.int32)
        places[cells] = np.arange(len(cells))
        own["cells"] = pack(places[value.cells])
        own["frames"] = [layout_entry(*frame) for frame in value.frames]
    kind: dict[str, Any] = {"kind": type(value).__name__} if isinstance(value, Part) else {}
    return kind | {name: _plain(each, cells) for name, each in own.items()}
