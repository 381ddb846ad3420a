"""The limits on cells that hold in a run: from flags, from --qc auto, and from the sample sheet."""

from collections.abc import Mapping

import numpy as np

from cellsne.core.frames import pack_json
from cellsne.preprocess.cell_qc import LIMITS
from cellsne.readers.source import Source
from cellsne.settings import Settings
from cellsne.stages.qc import USUAL_MIN_GENES, SampleLimits


def cell_limits(settings: Settings, transform: str) -> dict[str, float]:
    """Those that hold wherever a sample has none of its own."""
    limits = {name: getattr(settings, name) for name in LIMITS}
    if transform == "log1p":
        # A cell without counts has no depth to be scaled from.
        typed = limits["min_genes"]
        limits["min_genes"] = USUAL_MIN_GENES if typed is None else max(typed, 1)
    return {name: limit for name, limit in limits.items() if limit is not None}


def has_sheet_limits(source: Source) -> bool:
    return any(sample.limits for sample in source.samples())


def limits_by_sample(
    source: Source, settings: Settings, transform: str, suggested: SampleLimits | None
) -> SampleLimits:
    """A sheet's column comes first, then a flag, then what the sample's cells suggest."""
    files = source.samples()
    file_of_cell = np.repeat(np.arange(len(files)), [each.cells for each in files])
    if suggested is None:
        suggested = SampleLimits(
            sample=file_of_cell.astype(np.int32),
            names=pack_json([each.name for each in files]),
            limits=np.full((len(files), len(LIMITS)), np.nan),
        )
    general = _as_row(cell_limits(settings, transform))
    is_typed = np.array([getattr(settings, name) is not None for name in LIMITS])
    limits = np.where(is_typed | np.isnan(suggested.limits), general, suggested.limits)
    if settings.sheet_limits and has_sheet_limits(source):
        own = np.full(limits.shape, np.nan)
        samples, first_cells = np.unique(suggested.sample, return_index=True)
        own[samples] = [_as_row(files[number].limits) for number in file_of_cell[first_cells]]
        limits = np.where(np.isnan(own), limits, own)
    if transform == "log1p":
        limits[:, 0] = np.maximum(limits[:, 0], 1)
    return suggested.updated(limits=limits)


def _as_row(limits: Mapping[str, float]) -> np.ndarray:
    return np.array([limits.get(name, np.nan) for name in LIMITS], float)


def ranges_of(by_sample: SampleLimits) -> dict[str, tuple[float, float]]:
    """The lowest and the highest value of each limit that any sample has."""
    columns = {name: v[~np.isnan(v)] for name, v in zip(LIMITS, by_sample.limits.T, strict=True)}
    return {name: (float(v.min()), float(v.max())) for name, v in columns.items() if len(v)}


def limits_of_cells(
    limits: Mapping[str, float], by_sample: SampleLimits | None, start: int, stop: int
) -> Mapping[str, float | np.ndarray]:
    """For some cells of the input, in the form that `drop_reasons` takes."""
    if by_sample is None:
        return limits
    own = dict(zip(LIMITS, by_sample.limits[by_sample.rows(start, stop).sample].T, strict=True))
    return {name: own[name] for name in limits}
