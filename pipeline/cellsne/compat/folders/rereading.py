"""Whether the input of a run of release 0.2 reads today as it did then."""

from contextlib import suppress

import pandas as pd

from cellsne.core import frames
from cellsne.engine.request import Request
from cellsne.readers.dataset import listed
from cellsne.readers.source import Source
from cellsne.settings import Settings
from cellsne.stages.contract import for_readers
from cellsne.stages.ingest import describe
from cellsne.store.completion import find_result
from cellsne.store.manifest import SCRATCH
from cellsne.store.records import Damaged


def stored_source(request: Request, folder: str) -> Source | None:
    with suppress(Damaged):
        if source := find_result(request.storage, folder, Source):
            source.description.block.load()
            return source
    return None


def read_today(request: Request, settings: Settings) -> Source:
    local = request.storage.local
    return describe(for_readers(request.inputs), settings, local and local / SCRATCH / "rereading")


def differences(then: Source, now: Source, *, had_tables: bool) -> list[str]:
    """Empty if the two give the same cells, genes and values. `then` may have --obs joined."""
    found = [
        f"{new:,} {what} where there were {old:,}"
        for what, old, new in zip(("cells", "genes"), then.shape, now.shape, strict=True)
        if old != new
    ]
    if then.values != now.values:
        found.append(f"{now.values} values where they were {then.values}")
    if found:
        return found
    old, new = then.mitochondrial(), now.mitochondrial()
    if (old != new).any():
        found.append(f"{new.sum():,} mitochondrial genes where there were {old.sum():,}")
    for what, before, after in (("cells", then.obs(), now.obs()), ("genes", then.var(), now.var())):
        if not before.index.equals(after.index):
            found.append(f"other names for the {what}")
        elif not (had_tables and what == "cells"):
            names = dict.fromkeys([*before, *after])
            changed = [name for name in names if _column(before, name) != _column(after, name)]
            found += [f"other values of {listed(changed)} for the {what}"] if changed else []
    return found


def _column(frame: pd.DataFrame, name: str) -> list[bytes]:
    packed = frames.pack(frame[[name]].reset_index(drop=True), "c") if name in frame else {}
    return [array.tobytes() for array in packed.values()]
