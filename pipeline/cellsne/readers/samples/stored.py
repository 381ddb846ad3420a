"""One sample, converted to blocks by its own task, and then seen again as a dataset."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from xxhash import xxh3_128_hexdigest

from cellsne.core import frames
from cellsne.core.records import Block, Record, Records
from cellsne.errors import InputError
from cellsne.readers.contract import Found
from cellsne.readers.dataset import Context, Dataset
from cellsne.readers.matrices.delta_rows import DeltaRows
from cellsne.readers.matrices.values import Kind
from cellsne.readers.opening import open_sample, scratch_context
from cellsne.readers.samples.selection import Selection
from cellsne.readers.samples.sheet import naming_row
from cellsne.readers.source import PART_BLOCK_CELLS, SIGNED, Part, Values
from cellsne.settings.inputs import InputSettings

# Read at a time. Until they are made compact, cells take four times the memory.
_READ_CELLS = 2048


class SampleDescription(Record):
    """Its block also holds the frames "obs" and "var"."""

    facts: np.ndarray  # JSON
    # For each column of the sample's file, its place in "var", or -1.
    destination: np.ndarray


def convert(found: Found, settings: InputSettings, scratch: Path | None) -> Iterator[Record]:
    """The sample's description, and then its cells by the features that a run uses."""
    with scratch_context(settings, scratch) as context:
        dataset = open_sample(found, context)
        with naming_row(found.where, found.name):
            selection = Selection.of(dataset, context)
            kind: Values = "representation" if settings.use_rep is not None else selection.kind()
            yield _describe(selection, kind, context)
            cells, signed = len(dataset.obs), kind in SIGNED or dataset.is_cytometry
            for first in range(0, cells, PART_BLOCK_CELLS):
                starts = range(first, min(first + PART_BLOCK_CELLS, cells), _READ_CELLS)
                read = (
                    selection.rows(at, min(at + _READ_CELLS, cells), signed=signed) for at in starts
                )
                yield DeltaRows.joined([DeltaRows.encode(rows) for rows in read])


def _describe(selection: Selection, kind: Values, context: Context) -> SampleDescription:
    dataset, var = selection.dataset, frames.pack(selection.var, "var")
    facts = {
        "name": dataset.name,
        "format": dataset.format,
        "is_cytometry": dataset.is_cytometry,
        "colors": dataset.colors,
        "kind": kind,
        "log_base": selection.log_base() if kind == "logged" else None,
        "not_counts": selection.not_counts(kind).args if kind in ("logged", "scaled") else None,
        "genes": xxh3_128_hexdigest(b"".join(array.tobytes() for array in var.values())),
        "remarks": [context.notes, context.warnings, context.annotation_notes],
    }
    description = SampleDescription(
        facts=frames.pack_json(facts), destination=selection.destination
    )
    return description.with_arrays({**frames.pack(dataset.obs, "obs"), **var})


@dataclass
class StoredSelection(Selection):
    """What the sample's task has found out, without reading its file again."""

    description: SampleDescription
    facts: dict[str, Any]

    def kind(self) -> Kind:
        return self.facts["kind"]

    def log_base(self) -> float:
        return self.facts["log_base"]

    def places_of_columns(self) -> np.ndarray:
        own = self.description.destination
        return np.where(own < 0, -1, self.destination[own])

    def not_counts(self, kind: Values) -> InputError:
        # Of a cytometer's tubes, the first may be one without negative values.
        known = self.facts["not_counts"]
        return InputError(*known) if known else super().not_counts(kind)


def restore(samples: Sequence[Sequence[Block]], context: Context) -> list[Dataset]:
    """Each sample's dataset, from the blocks of `convert`. Their remarks go to the context."""
    gene_lists: dict[str, tuple[pd.DataFrame, np.ndarray]] = {}
    datasets = []
    for blocks in samples:
        description = SampleDescription.of(blocks[0])
        facts, obs = frames.unpack_json(description.facts), frames.unpack(blocks[0], "obs")
        if facts["genes"] not in gene_lists:
            var = frames.unpack(blocks[0], "var")
            gene_lists[facts["genes"]] = var, np.arange(len(var))
        var, in_order = gene_lists[facts["genes"]]
        part = Part((len(obs), len(var)), Records(DeltaRows, blocks), facts["genes"])
        dataset = Dataset(facts["name"], facts["format"], part, obs, var)
        dataset.is_cytometry, dataset.colors = facts["is_cytometry"], facts["colors"]
        dataset.selection = StoredSelection(dataset, in_order, len(var), description, facts)
        datasets.append(dataset)
        lists = context.notes, context.warnings, context.annotation_notes
        for said, own in zip(lists, facts["remarks"], strict=True):
            said += [message for message in own if message not in said]
    return datasets
