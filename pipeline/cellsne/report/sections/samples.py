"""Each sample's quality measures before filtering, and the cells that it lost to each limit."""

from collections.abc import Iterator

import numpy as np

from cellsne.core.groups import Groups
from cellsne.plotting.colorings import Colorings
from cellsne.report import qc
from cellsne.report.parts import Boxes, Part, Row, Section, Table, Text
from cellsne.stages.filter import LIMITS, Filtered

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def section(colorings: Colorings) -> Section | None:
    run, obs = colorings.run, colorings.input_obs
    filtered = run.kept
    if filtered.parts is None or filtered.transform != "log1p":
        return None
    as_one = "Sample", Groups(np.zeros(len(obs), np.int16), ["All cells"])
    column, samples = qc.find_samples(run, obs) or as_one
    measures = filtered.cell_measures()
    parts: list[Part] = [
        _losses(filtered, measures, column, samples),
        Row([*_boxes(filtered, measures, samples)]),
    ]
    if qc.lacks_mitochondria(run):
        parts.append(Text(qc.NO_MITOCHONDRIA, "No mitochondrial share", "caution"))
    lead = (
        "Before filtering. A box holds the middle half of the cells and its line 90% of them; "
        "dashed lines are the limits. A cell counts at the first limit that it fails."
    )
    return Section("samples", "Quality of each sample", parts, lead=lead, nav="Samples")


def _losses(
    filtered: Filtered, measures: dict[str, np.ndarray], column: str, samples: Groups
) -> Table:
    kept = filtered.cell_mask()
    lost = ~kept if filtered.selection is None else ~kept & filtered.selection.keep
    other = ~kept & ~lost
    masks = {"Cells read": np.ones_like(kept)}
    for name, limit in filtered.limits.items():
        measure, wording = LIMITS[name]
        fails = measures[measure] < limit if name.startswith("min") else measures[measure] > limit
        masks[f"Removed: {wording.format(limit)}"] = lost & fails
        lost &= ~fails
    if (other := other | lost).any():
        masks["Doublets, or outside the subset"] = other
    masks["Kept"] = kept
    counts = [np.bincount(samples.codes[m], minlength=len(samples.names)) for m in masks.values()]
    rows = [
        [name, *(f"{count:,}" for count in own)]
        for name, *own in zip(samples.names, *counts, strict=True)
    ]
    return Table("", [column, *masks], rows)


def _boxes(filtered: Filtered, measures: dict[str, np.ndarray], samples: Groups) -> Iterator[Boxes]:
    members = np.split(np.argsort(samples.codes, kind="stable"), np.cumsum(samples.sizes)[:-1])
    for key, (title, unit, advice) in qc.MEASURES.items():
        if measures[key].any():
            limits = [at for name, at in filtered.limits.items() if LIMITS[name][0] == key]
            boxes = [np.quantile(measures[key][own], _QUANTILES) for own in members]
            yield Boxes(title, unit, list(zip(samples.names, boxes, strict=True)), limits, advice)
