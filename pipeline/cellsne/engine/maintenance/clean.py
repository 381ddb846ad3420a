"""Find and delete what no kept map needs."""

import re
from dataclasses import dataclass, field

from cellsne.errors import InputError
from cellsne.store import manifest as layout
from cellsne.store.completion import Completion, stage_path
from cellsne.store.records import METADATA
from cellsne.store.storage import Storage, is_partial


@dataclass
class Cleaning:
    """What `clean` would delete. Make and apply it under the run folder's lock."""

    storage: Storage
    # Names in the run folder, in the order in which it is safe to delete them, with reasons.
    doomed: dict[str, str] = field(default_factory=dict)
    records: dict[str, Completion] = field(default_factory=dict)

    def sizes(self) -> dict[str, int]:
        """Bytes for each reason."""
        totals: dict[str, int] = {}
        for file, size in self.storage.sizes().items():
            parts = file.split("/")
            ancestors = ("/".join(parts[:n]) for n in range(1, len(parts) + 1))
            if reason := next(filter(None, map(self.doomed.get, ancestors)), None):
                totals[reason] = totals.get(reason, 0) + size
        return totals

    def apply(self) -> None:
        # Records first: if this is interrupted, nothing claims a block that is gone.
        for folder, completion in self.records.items():
            completion.write(self.storage, folder)
        for name in self.doomed:
            self.storage.remove(name)


def plan_cleaning(storage: Storage, forget_earlier: bool) -> Cleaning:
    """Kept are the results of each stage of every kept map, and all of an unfinished stage."""
    manifest = layout.read_manifest(storage)
    cleaning = Cleaning(storage)
    needed = set(manifest["stages"].values())
    for key, kept in layout.kept_maps(storage).items():
        if forget_earlier and key != layout.map_key(manifest):
            cleaning.doomed[layout.map_file(key)] = "earlier maps"
        elif not kept and key != layout.map_key(manifest):
            raise InputError(
                f"{storage}/{layout.map_file(key)} is damaged, so what that map needs is unknown.",
                "Run that map's command again, or give it up with --earlier-maps.",
            )
        else:
            needed.update(kept.get("stages", {}).values())
    for folder in storage.children(layout.STAGES):
        if folder in needed:
            _plan_stage(cleaning, folder)
        elif re.fullmatch(r"[a-z_]+-[0-9a-f]{16}", folder):
            reason = "stages that no kept map needs"
            cleaning.doomed |= {
                f"{stage_path(folder)}/{METADATA}": reason,
                stage_path(folder): reason,
            }
    cleaning.doomed[layout.SCRATCH] = "temporary files"
    cleaning.doomed |= dict.fromkeys(filter(is_partial, storage.sizes()), "temporary files")
    return cleaning


def _plan_stage(cleaning: Cleaning, folder: str) -> None:
    completion = Completion.find(cleaning.storage, folder)
    if completion is None:
        return
    cleaned, working = completion.without_working_steps(cleaning.storage, folder)
    if cleaned != completion:
        cleaning.records[folder] = cleaned
    cleaning.doomed |= dict.fromkeys(working, "working steps and checkpoints")
