"""The qc stage: for --qc auto, the limits that each sample's own cells suggest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellsne.core.frames import pack_json, unpack_json
from cellsne.core.records import Record, join
from cellsne.errors import InputError
from cellsne.execution.budget import MemoryEstimate
from cellsne.preprocess.cell_qc import LIMITS, measure_cells, outlier_limits
from cellsne.preprocess.sums import shares_of
from cellsne.readers.source import Source
from cellsne.stages import ingest
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Context, Results, Stage
from cellsne.stages.parts import cell_samples
from cellsne.stages.published import Work

USUAL_MIN_GENES = 200


class Measures(Record):
    measures: np.ndarray


class SampleLimits(Record):
    sample: np.ndarray  # of each cell of the input
    names: np.ndarray  # of the samples, as JSON
    limits: np.ndarray  # (samples, `LIMITS`), with NaN where there is none


@dataclass(frozen=True)
class Suggested:
    by_sample: SampleLimits


def _compute(context: Context) -> Suggested:
    runner, source, settings = context.runner, context.source, context.settings
    if source.values not in ("counts", "fractional") or source.is_cytometry():
        raise InputError(
            "--qc auto sets limits on genes and counts, and these values are not counts.",
            "Point --layer at the counts, or leave --qc out.",
        )
    shares = shares_of(source.n_blocks)
    parts = runner.map("cells", _measure, len(shares), source, shares, source.mitochondrial())
    least = USUAL_MIN_GENES if settings.min_genes is None else settings.min_genes
    return Suggested(runner.once("limits", _suggest, parts, source, context.columns, least))


def _measure(task: int, source: Source, shares: list[range], mitochondrial: np.ndarray) -> Measures:
    measures = [measure_cells(source.block(index), mitochondrial) for index in shares[task]]
    return Measures(measures=np.concatenate(measures))


def _suggest(
    parts: Sequence[Measures], source: Source, columns: Columns | None, least_genes: int
) -> SampleLimits:
    samples = cell_samples.samples_of_cells(source, columns)[0]
    in_order = join(parts).measures[np.argsort(samples.codes, kind="stable")]
    each = np.split(in_order, np.cumsum(samples.sizes)[:-1])
    found = [outlier_limits(own, least_genes) for own in each]
    return SampleLimits(
        sample=samples.codes.astype(np.int32),
        names=pack_json(samples.names),
        limits=np.array([[limits.get(name, np.nan) for name in LIMITS] for limits in found]),
    )


def _table(run: Results) -> pd.DataFrame:
    """Each sample's limits, and the cells that it lost to each."""
    filtered = run.kept
    by_sample = filtered.by_sample
    assert by_sample is not None
    names, sample, reasons = unpack_json(by_sample.names), by_sample.sample, filtered.drop_reasons()

    def count(cells: np.ndarray) -> np.ndarray:
        return np.bincount(sample[cells], minlength=len(names))

    table = {"sample": names, "cells": count(reasons >= 0), "kept": count(filtered.cell_mask())}
    own = dict(zip(LIMITS, by_sample.limits.T, strict=True))
    for number, name in enumerate(filtered.limits, 1):
        table |= {name: own[name], f"failed_{name}": count(reasons == number)}
    return pd.DataFrame(table)


STAGE: Stage[Suggested] = Stage(
    name="qc",
    version=1,
    result=Suggested,
    compute=_compute,
    reads=(ingest.STAGE,),
    settings=("qc", "min_genes", *cell_samples.SETTINGS),
    ignores=cell_samples.ignored,
    columns=cell_samples.sample_columns,
    reads_input=True,
    applies=lambda settings: settings.qc == "auto",
    memory=lambda size, settings: MemoryEstimate(100 * size.input_cells, 12 * size.block_nonzeros),
    summary=lambda found: [
        f"set limits for each of {len(found.by_sample.limits):,} samples, as qc.csv lists"
    ],
    tables={"qc.csv": _table},
    work=lambda size, settings: Work(4e-9 * size.entries, 0.1, 0.1, 28 * size.input_cells),
)
