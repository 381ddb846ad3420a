"""The stages in their order, and the keys that chain them."""

from importlib import import_module
from typing import Any, get_args

import numpy as np

from cellsne.errors import InputError
from cellsne.settings import Settings
from cellsne.settings.declare import flag
from cellsne.settings.execution import StageName
from cellsne.stages.contract import Stage
from cellsne.store.keys import hash_array, hash_file, hash_json
from cellsne.store.storage import open_parent

REGULAR: tuple[str, ...] = get_args(StageName)
# Run on demand, after the others.
SWEEP = "sweep"
ALL = (*REGULAR, SWEEP)


def load_stage(name: str) -> Stage:
    if name not in ALL:
        raise InputError(f"This cellsne has no stage called {name!r}.", "Upgrade cellsne.")
    return import_module(f"cellsne.stages.{name}").STAGE


def plan(fingerprint: str, settings: Settings) -> dict[str, str]:
    """The folder of each regular stage that applies, named by its key."""
    folders = {}
    upstream = fingerprint
    for name in REGULAR:
        upstream = folder_after(upstream, load_stage(name), settings)
        if load_stage(name).applies(settings):
            folders[name] = upstream
    return folders


def folder_after(upstream: str, stage: Stage, settings: Settings) -> str:
    own = settings.of_stage(stage.name)
    if stage.applies(settings):
        own |= {name: getattr(settings, name) for name in stage.also_uses}
        for name, source in stage.sources(settings).items():
            own[name] = None if source is None else {"content": _hash_source(name, source)}
    return f"{stage.name}-{hash_json([upstream, stage.name, stage.version, own])}"


def _hash_source(setting: str, source: Any) -> Any:
    if isinstance(source, np.ndarray):
        return hash_array(source)
    if isinstance(source, list | tuple):
        return [_hash_source(setting, part) for part in source]
    storage, name = open_parent(source)
    if (storage.local and (storage.local / name).is_dir()) or not storage.exists(name):
        raise InputError(f"{flag(setting)}: there is no file {source}.", "Check the path.")
    return hash_file(storage, name)
