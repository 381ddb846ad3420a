"""What an input holds, and what a run would make of it."""

from typing import Any

import numpy as np
import pandas as pd

from cellsne.errors import InputError
from cellsne.readers.dataset import Context
from cellsne.readers.names import genes
from cellsne.readers.names.mitochondria import mitochondrial
from cellsne.readers.opening import Inputs, assemble, open_samples, scratch_context
from cellsne.readers.plausibility import cell_digests, misreading_signs
from cellsne.readers.samples.combine import Sample
from cellsne.readers.samples.selection import Selection, feature_types, layer_kinds
from cellsne.readers.source import spans
from cellsne.settings.inputs import InputSettings


def summarize(inputs: Inputs, settings: InputSettings) -> dict[str, Any]:
    """The figures cover every feature type, before any filter. `run` holds what a run would use."""
    with scratch_context(settings) as context:
        samples = open_samples(inputs, context)
        digests: list[np.ndarray] = []
        each = [_summarize_sample(sample, context, digests) for sample in samples]
        for sign in misreading_signs([], None, np.concatenate(digests)):
            context.warn(sign)
        totals = each[0] if len(each) == 1 else _totals(samples, each)
        plan = _plan(samples, context)
        most = max(_count_mitochondrial(sample.dataset.var, context) for sample in samples)
        totals["mitochondrial"] = plan.get("mitochondrial", most)
    return {
        **totals,
        "run": plan,
        "notes": context.notes + context.annotation_notes,
        "warnings": context.warnings,
    }


def _summarize_sample(
    sample: Sample, context: Context, digests: list[np.ndarray]
) -> dict[str, Any]:
    """The digests of its cells are added to `digests`."""
    dataset = sample.dataset
    cells, features = dataset.matrix.shape
    nonzeros, total, sums = 0, 0.0, np.zeros(features)
    for start, stop in spans(cells):
        rows = dataset.rows(start, stop, signed=True)
        nonzeros += len(rows.data)
        total += float(rows.data.sum(dtype=np.float64))
        sums += np.bincount(rows.indices, rows.data, features)
        digests.append(cell_digests(rows))
    types, selection = feature_types(dataset.var, context), Selection.of(dataset, context)
    kind, kept = selection.kind(), selection.destination >= 0
    if kind != "scaled" and not dataset.is_cytometry:
        for sign in misreading_signs(dataset.var.index[kept], sums[kept], np.zeros(0)):
            context.warn(f"{dataset.name}: {sign}")
    return {
        "input": dataset.name,
        "sample": sample.name,
        "format": dataset.format,
        "matrix": dataset.element,
        "cells": cells,
        "features": features,
        "nonzeros": nonzeros,
        "sum": int(total) if total.is_integer() else total,
        "values": kind,
        "cytometry": dataset.is_cytometry,
        "feature_types": {} if types is None else types.value_counts(sort=False).to_dict(),
        "layers": layer_kinds(dataset),
        "representations": dataset.representations,
        "obs": [str(name) for name in dataset.obs.columns],
    }


def _count_mitochondrial(var: pd.DataFrame, context: Context) -> int:
    by_prefix_only = not context.rules.infers_mitochondrial_genes
    return int(mitochondrial(var, by_prefix_only=by_prefix_only).sum())


def _totals(samples: list[Sample], each: list[dict[str, Any]]) -> dict[str, Any]:
    _, keys = genes.match_genes([sample.dataset.var for sample in samples])
    return {
        **{key: sum(sample[key] for sample in each) for key in ("cells", "nonzeros", "sum")},
        "features": len(set().union(*keys)),
        "samples": each,
    }


def _plan(samples: list[Sample], context: Context) -> dict[str, Any]:
    try:
        combined = assemble(samples, context)
    except InputError as error:
        return {"refusal": str(error)}
    if problem := combined.not_counts():
        if combined.values == "scaled":
            return {"refusal": str(problem)}
        context.warn(f"{problem.cause} {problem.remedy}")
    return {
        "cells": combined.shape[0],
        "features": combined.shape[1],
        "values": combined.values,
        "cytometry": samples[0].dataset.is_cytometry,
        "mitochondrial": _count_mitochondrial(combined.var, context),
        "obs": [str(name) for name in combined.obs.columns],
    }
