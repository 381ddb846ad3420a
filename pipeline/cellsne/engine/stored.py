"""A run folder, opened for reading."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from cellsne.engine.graph import load_stage
from cellsne.errors import InputError
from cellsne.settings import Settings
from cellsne.stages.contract import Inputs, Results
from cellsne.store.completion import Completion, Cost
from cellsne.store.manifest import kept_maps, read_manifest
from cellsne.store.results import decode
from cellsne.store.storage import Storage, open_storage


@dataclass(frozen=True, repr=False, eq=False)
class StoredRun(Results):
    """The finished stages of a run. Opening needs neither the input nor write access."""

    storage: Storage
    manifest: Mapping[str, Any]
    costs: Mapping[str, Cost]
    # As the manifest names them; an AnnData in memory is known only to the call that ran it.
    inputs: Inputs

    @classmethod
    def open(cls, path: "str | os.PathLike[str]", map: str | None = None) -> Self:
        storage = open_storage(path)
        manifest = read_manifest(storage) if map is None else _earlier(storage, map)
        finished, costs = {}, {}
        for name, folder in manifest["stages"].items():
            completion = Completion.find(storage, folder)
            if completion is None:
                break
            finished[name] = decode(completion.result, load_stage(name).result, storage)
            costs[name] = completion.cost
        settings = Settings.stored(manifest["settings"])
        return cls(settings, finished, storage, manifest, costs, tuple(manifest["inputs"]))

    @property
    def path(self) -> str:
        return self.storage.root

    def check_input(self) -> None:
        """Raise InputError unless the input can still be read, and is what it was."""
        from cellsne.readers.fingerprint import fingerprint
        from cellsne.stages.contract import for_readers

        if not self.inputs:
            raise InputError(
                f"{self.path} was made from an AnnData in memory, so its input is not on disk.",
                "Use `run.annotate(adata)` to put the results on that object.",
            )
        if fingerprint(for_readers(self.inputs), self.settings) != self.manifest["fingerprint"]:
            raise InputError(
                f"The input of {self.path} has changed since the run: "
                f"{', '.join(self.manifest['inputs']) or 'the AnnData in memory'}.",
                "Put the old input back, or run again on the new one.",
            )


def _earlier(storage: Storage, key: str) -> dict[str, Any]:
    read_manifest(storage)
    matches = [
        found for name, found in kept_maps(storage).items() if name.startswith(key) and found
    ]
    if len(matches) != 1:
        raise InputError(
            f"{storage} has {'several maps' if matches else 'no map'} with the key {key!r}.",
            "`cellsne status` lists the maps.",
        )
    return matches[0]
