"""The metadata stage: the tables of --obs, joined to the input's cells."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core import frames
from cellsne.core.records import Record
from cellsne.errors import InputError
from cellsne.execution.budget import MemoryEstimate
from cellsne.readers import dataset
from cellsne.readers.samples.metadata import given_tables, join_metadata
from cellsne.readers.source import Source, announce
from cellsne.settings import Settings
from cellsne.settings.inputs import as_tuple
from cellsne.stages import ingest
from cellsne.stages.contract import Context, Size, Stage
from cellsne.stages.published import Work


class JoinedTable(Record):
    """Its block also holds the frame "obs"."""

    facts: np.ndarray  # notes and warnings, as JSON


@dataclass(frozen=True)
class Metadata:
    table: JoinedTable

    def obs(self) -> pd.DataFrame:
        return frames.unpack(self.table.block, "obs")


def _compute(context: Context) -> Metadata:
    # On the driver, since workers need not see the tables.
    [block] = context.runner.stream(
        "join", lambda _: iter([_join(context.source, context.settings).block.load()])
    )
    table = JoinedTable.of(block)
    announce(frames.unpack_json(table.facts))
    return Metadata(table)


def _join(source: Source, settings: Settings) -> JoinedTable:
    obs, context = source.obs(), dataset.Context(settings, Path())
    joined = join_metadata(obs, given_tables(settings), context)
    facts = frames.pack_json({"notes": context.notes, "warnings": context.warnings})
    return JoinedTable(facts=facts).with_arrays(frames.pack(joined, "obs"))


def text_bytes(settings: Settings) -> int:
    """About how long the tables are as text, which compresses about fourfold."""
    text = 0
    with suppress(InputError, OSError):
        for file, _ in given_tables(settings):
            text += file.size() * (4 if file.is_compressed() else 1)
    return text


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    """The text of the tables is held beside their columns."""
    names = ingest.STAGE.memory(size, settings).shared
    return MemoryEstimate(names + int(2.2 * text_bytes(settings)))


def _sources(settings: Settings) -> dict[str, Any]:
    """A table's name counts too, since it may say which sample the table is for."""
    names = np.array([name for _, name in given_tables(settings)])
    return {"obs": [names, *as_tuple(settings.obs)]}


STAGE = Stage(
    name="metadata",
    version=2,
    result=Metadata,
    compute=_compute,
    reads=(ingest.STAGE,),
    settings=("obs",),
    sources=_sources,
    reads_input=True,
    applies=lambda settings: bool(settings.obs),
    memory=_memory,
    role="metadata",
    work=lambda size, settings: Work(1.5e-6 * size.input_cells, 0.1, 1, 17 * size.input_cells),
)
