"""A run folder, opened for reading."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from cellsne.engine.graph import ANALYSES, ON_REQUEST, stage_named
from cellsne.errors import InputError
from cellsne.readers.fingerprint import fingerprint
from cellsne.readers.io.files import MissingInput
from cellsne.settings import Settings
from cellsne.stages.contract import Inputs, Results, find_results, for_readers
from cellsne.store.completion import Completion, Cost
from cellsne.store.labels import LabelFile
from cellsne.store.manifest import kept_maps, read_manifest
from cellsne.store.storage import Storage, open_storage


@dataclass(frozen=True, repr=False, eq=False)
class StoredRun(Results):
    """The finished stages of a run. Opening needs neither the input nor write access."""

    storage: Storage
    manifest: Mapping[str, Any]
    costs: Mapping[str, Cost]
    # As the manifest names them; an AnnData in memory is known only to the call that ran it.
    inputs: Inputs
    # Set for a moment by a command that has just done what `check_input` does.
    is_input_checked: bool = False

    @classmethod
    def open(cls, path: "str | os.PathLike[str]", map: str | None = None) -> Self:
        storage = open_storage(path)
        manifest = read_manifest(storage) if map is None else _earlier(storage, map)
        for name in manifest["stages"]:
            stage_named(name)
        finished = find_results(storage, manifest["stages"])
        completions = {
            name: Completion.find(storage, manifest["stages"][name]) for name in finished
        }
        costs = {name: each.cost for name, each in completions.items() if each}
        settings, inputs = Settings.stored(manifest["settings"]), tuple(manifest["inputs"])
        return cls(settings, finished, storage, manifest, costs, inputs, labels=LabelFile(storage))

    @property
    def path(self) -> str:
        return self.storage.root

    def require_complete(self) -> None:
        for name in self.manifest["stages"]:
            if stage_named(name) not in (*ON_REQUEST, *ANALYSES):
                self.require(name)

    def check_input(self) -> None:
        """Raise InputError unless the input can still be read, and is what it was."""
        if not self.inputs:
            raise InputError(
                f"{self.path} was made from an AnnData in memory, so its input is not on disk.",
                "Use `run.annotate(adata)` to put the results on that object.",
            )
        try:
            if self.is_input_checked or is_input_of(self.manifest, self.inputs, self.settings):
                return
        except MissingInput as error:
            raise InputError(
                f"{self.path} needs its input, but {error.cause}",
                "If it has moved, repeat the run's `cellsne run` command with the new path and the "
                "same --out. No stage is computed again.",
            ) from None
        raise InputError(
            f"The input of {self.path} has changed since the run: "
            f"{', '.join(self.manifest['inputs']) or 'the AnnData in memory'}.",
            "Put the old input back, or run again on the new one.",
        )


def is_input_of(manifest: Mapping[str, Any], inputs: Inputs, settings: Settings) -> bool:
    with_tables = manifest["cellsne_format"] == 1
    return manifest["fingerprint"] in (
        fingerprint(for_readers(inputs), settings, with_tables=with_tables, with_revisions=revised)
        for revised in (True, False)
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
