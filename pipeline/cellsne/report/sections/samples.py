"""Each sample's quality measures before filtering, and the cells that it lost to each limit."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from cellsne.core.frames import unpack_json
from cellsne.core.groups import Groups
from cellsne.plotting.colorings import Colorings
from cellsne.preprocess.cell_qc import LIMITS
from cellsne.report import qc
from cellsne.report.parts import Boxes, Part, Row, Section, Table, Text
from cellsne.settings.declare import flag
from cellsne.stages.filter import Filtered
from cellsne.stages.qc import SampleLimits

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
        _losses(filtered, column, samples),
        Row([*_boxes(filtered, measures, samples)]),
    ]
    if filtered.by_sample is not None:
        parts.append(_limits(filtered.by_sample))
    if qc.lacks_mitochondria(run):
        parts.append(Text(qc.NO_MITOCHONDRIA, "No mitochondrial share", "caution"))
    lead = (
        "Before filtering. A box holds the middle half of the cells and its line 90% of them; "
        "dashed lines are the limits. A cell counts at the first limit that it fails."
    )
    return Section("samples", "Quality of each sample", parts, lead=lead, nav="Samples")


def _losses(filtered: Filtered, column: str, samples: Groups) -> Table:
    kept = filtered.cell_mask()
    lost = ~kept if filtered.selection is None else ~kept & filtered.selection.keep
    other = ~kept & ~lost
    masks = {"Cells read": np.ones_like(kept)}
    reasons = filtered.drop_reasons()
    for number, name in enumerate(filtered.limits, 1):
        masks[f"Removed: {filtered.in_words(name)}"] = lost & (reasons == number)
    lost &= reasons == 0
    if (other := other | lost).any():
        masks["Doublets, or outside the subset"] = other
    masks["Kept"] = kept
    counts = [np.bincount(samples.codes[m], minlength=len(samples.names)) for m in masks.values()]
    rows = [
        [name, *(f"{count:,}" for count in own)]
        for name, *own in zip(samples.names, *counts, strict=True)
    ]
    return Table("", [column, *masks], rows)


def _limits(by_sample: SampleLimits) -> Table:
    used = ~np.isnan(by_sample.limits).all(axis=0)
    rows = [
        [name, *("none" if np.isnan(limit) else f"{limit:,.10g}" for limit in own)]
        for name, own in zip(unpack_json(by_sample.names), by_sample.limits[:, used], strict=True)
    ]
    return Table("Each sample's limits", ["Sample", *map(flag, compress(LIMITS, used))], rows)


def _boxes(filtered: Filtered, measures: dict[str, np.ndarray], samples: Groups) -> Iterator[Boxes]:
    members = np.split(np.argsort(samples.codes, kind="stable"), np.cumsum(samples.sizes)[:-1])
    for key, (title, unit, advice) in qc.MEASURES.items():
        if measures[key].any():
            limits = [at for name, at in filtered.common_limits.items() if LIMITS[name][0] == key]
            boxes = [np.quantile(measures[key][own], _QUANTILES) for own in members]
            yield Boxes(title, unit, list(zip(samples.names, boxes, strict=True)), limits, advice)
