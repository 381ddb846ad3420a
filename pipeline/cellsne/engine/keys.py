"""The key of each stage: a hash of all that it reads. It names the stage's folder."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cellsne.core import frames
from cellsne.core.downloads import readable
from cellsne.engine import graph
from cellsne.errors import InputError
from cellsne.settings import DECLARED, EARLIER_DEFAULTS, Settings
from cellsne.settings.declare import flag
from cellsne.stages import ingest
from cellsne.stages.columns import Columns, source_of
from cellsne.stages.contract import Results, Stage, declared, find_results
from cellsne.store.completion import find_result
from cellsne.store.hashing import hash_array, hash_file, hash_json
from cellsne.store.labels import LabelFile
from cellsne.store.records import Damaged
from cellsne.store.storage import Storage, open_parent


class Plan(NamedTuple):
    folders: dict[str, str]
    # Whether it rests on an input that has yet to be read, and so may change.
    is_provisional: bool


@dataclass
class Planner:
    """Names the folders of one request's stages."""

    storage: Storage
    fingerprint: str
    settings: Settings
    # The folders that an earlier release named otherwise, by their keys of today.
    adopted: Mapping[str, str] = field(default_factory=dict)
    labels: LabelFile | None = None

    def plan(self, stages: Iterable[Stage], given: Mapping[str, str] = {}) -> Plan:
        """The `given` folders, and then those of the stages."""
        folders, is_provisional = dict(given), False
        for stage in stages:
            key, is_final = self.key(stage, folders)
            folders[stage.name] = self.adopted.get(key, key)
            is_provisional |= not is_final
        return Plan(folders, is_provisional)

    def key(self, stage: Stage, folders: Mapping[str, str]) -> tuple[str, bool]:
        """The key, and whether all that it needs to know of the input has been read."""
        read = sorted(folders[each.name] for each in stage.reads if each.name in folders)
        own, is_final = own_settings(stage, self.settings), True
        if stage.ignores_for and own:
            ignored = self._ignored(stage, folders)
            is_final = ignored is not None
            own = {name: value for name, value in own.items() if name not in (ignored or ())}
        parts: list[Any] = [read or self.fingerprint, stage.name, stage.version, own]
        if names := tuple(stage.columns(self.settings)):
            columns = self.columns(
                names, dict(takewhile(lambda f: f[0] != stage.name, folders.items()))
            )
            is_final &= columns is not None
            parts.append(None if columns is None else _hash_columns(columns))
        return f"{stage.name}-{hash_json(parts)}", is_final

    def _ignored(self, stage: Stage, folders: Mapping[str, str]) -> set[str] | None:
        """The settings that this input makes needless. None until it has been read, or repaired."""
        with suppress(Damaged):
            source = find_result(self.storage, folders[ingest.STAGE.name], ingest.STAGE.result)
            if source is not None and stage.ignores_for:
                return set(stage.ignores_for(self.settings, source))
        return None

    def columns(self, names: tuple[str, ...], before: Mapping[str, str]) -> pd.DataFrame | None:
        """Those that exist. None until the stages `before` have made them."""
        stages = list(map(declared, before))
        needed = [stage for stage in graph.TABLES if stage in stages]
        needed += filter(None, (source_of(name, stages, self.settings) for name in names))
        with suppress(Damaged):
            run = Results(self.settings, find_results(self.storage, before), labels=self.labels)
            if all(stage in run for stage in needed):
                return Columns(run, names).find()
        return None


def own_settings(stage: Stage, settings: Settings) -> dict[str, Any]:
    """A stage's settings that differ from their first value, so a new setting changes no key."""
    own = {name: getattr(settings, name) for name in stage.settings_read(settings)}
    own = {n: v for n, v in own.items() if v != EARLIER_DEFAULTS.get(n, DECLARED[n].default)}
    return own | hash_sources(stage, settings)


def hash_sources(stage: Stage, settings: Settings) -> dict[str, Any]:
    sources = stage.sources(settings).items()
    return {name: {"content": _hash_source(name, source)} for name, source in sources}


def _hash_source(setting: str, source: Any) -> Any:
    if isinstance(source, np.ndarray):
        return hash_array(source)
    if isinstance(source, list | tuple):
        return [_hash_source(setting, part) for part in source]
    storage, name = open_parent(readable(source))
    if (storage.local and (storage.local / name).is_dir()) or not storage.exists(name):
        raise InputError(f"{flag(setting)}: there is no file {source}.", "Check the path.")
    return hash_file(storage, name)


def _hash_columns(columns: pd.DataFrame) -> list[str]:
    """Hashes of the columns' values. The stage itself refuses a missing column."""
    columns = columns.astype(object).reset_index(drop=True)
    return [hash_array(array) for array in frames.pack(columns, "obs").values()]
