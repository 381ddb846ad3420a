"""The inherited stage: the columns that a run has passed on to a subset of its cells."""

import io
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cellsne.core import frames
from cellsne.core.records import Arrays, MemoryBlock
from cellsne.core.tables import with_columns
from cellsne.errors import InputError
from cellsne.stages import ingest, metadata
from cellsne.stages.contract import Context, Results, Stage
from cellsne.stages.metadata import JoinedTable, Metadata
from cellsne.store.storage import open_parent

FORMAT = 1


def as_file(columns: pd.DataFrame) -> bytes:
    """The content of the file that the setting `inherited` names. The index names the cells."""
    arrays = {"format": np.array(FORMAT), **frames.pack(columns, "obs")}
    content = io.BytesIO()
    # One array after another, since a zip file would hold the time of day.
    for array in (frames.pack_json(list(arrays)), *arrays.values()):
        np.save(content, array, allow_pickle=False)
    return content.getvalue()


def read_file(path: str) -> pd.DataFrame:
    storage, name = open_parent(path)
    content = io.BytesIO(storage.read(name))
    try:
        arrays = {name: np.load(content) for name in frames.unpack_json(np.load(content))}
        if arrays["format"] <= FORMAT:
            return frames.unpack(MemoryBlock(arrays), "obs")
    except (ValueError, EOFError, KeyError):
        pass
    raise InputError(
        f"{path} is damaged, or is of a later cellsne.",
        "Run the command that made this subset again.",
    )


def _compute(context: Context) -> Metadata:
    def join() -> Arrays:
        obs = context.cell_metadata.obs()
        columns = read_file(str(context.settings.inherited)).reindex(obs.index)
        joined = with_columns(obs, {str(name): values for name, values in columns.items()})
        table = JoinedTable(facts=frames.pack_json({"notes": [], "warnings": []}))
        return table.with_arrays(frames.pack(joined, "obs")).block.load()

    # On the driver, as the tables of --obs are joined.
    [block] = context.runner.stream("join", lambda _: iter([join()]))
    return Metadata(JoinedTable.of(block))


def _details(run: Results) -> Iterator[str]:
    yield f"The cells were taken from the run {run.settings.parent}."


STAGE = Stage(
    name="inherited",
    version=1,
    result=Metadata,
    compute=_compute,
    reads=(ingest.STAGE, metadata.STAGE),
    settings=("parent", "inherited"),
    sources=lambda settings: {"inherited": settings.inherited} if settings.inherited else {},
    applies=lambda settings: bool(settings.inherited),
    memory=ingest.STAGE.memory,
    role="metadata",
    details=_details,
    work=metadata.STAGE.work,
)
