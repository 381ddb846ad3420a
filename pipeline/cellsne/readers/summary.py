"""What an input holds, and what a run would make of it."""

from typing import Any

import numpy as np

from cellsne.errors import InputError
from cellsne.readers import genes
from cellsne.readers.combine import Sample
from cellsne.readers.dataset import Context
from cellsne.readers.opening import Inputs, assemble, open_samples, scratch_context
from cellsne.readers.selection import Selection, feature_types, layer_kinds
from cellsne.readers.source import spans
from cellsne.settings.inputs import InputSettings


def summarize(inputs: Inputs, settings: InputSettings) -> dict[str, Any]:
    """The figures cover every feature type, before any filter. `run` holds what a run would use."""
    with scratch_context(settings) as context:
        samples = open_samples(inputs, context)
        each = [_summarize_sample(sample, context) for sample in samples]
        totals = each[0] if len(each) == 1 else _totals(samples, each)
        plan = _plan(samples, context)
    return {**totals, "run": plan, "notes": context.notes, "warnings": context.warnings}


def _summarize_sample(sample: Sample, context: Context) -> dict[str, Any]:
    dataset = sample.dataset
    cells, features = dataset.matrix.shape
    nonzeros, total = 0, 0.0
    for start, stop in spans(cells):
        values = dataset.rows(start, stop, signed=True).data
        nonzeros += len(values)
        total += float(values.sum(dtype=np.float64))
    types = feature_types(dataset.var)
    return {
        "input": dataset.name,
        "sample": sample.name,
        "format": dataset.format,
        "matrix": dataset.element,
        "cells": cells,
        "features": features,
        "nonzeros": nonzeros,
        "sum": int(total) if total.is_integer() else total,
        "values": Selection.of(dataset, context).kind(),
        "feature_types": {} if types is None else types.value_counts(sort=False).to_dict(),
        "layers": layer_kinds(dataset),
        "representations": dataset.representations,
        "obs": [str(name) for name in dataset.obs.columns],
    }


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
        "mitochondrial": int(genes.mitochondrial(combined.var).sum()),
        "obs": [str(name) for name in combined.obs.columns],
    }
