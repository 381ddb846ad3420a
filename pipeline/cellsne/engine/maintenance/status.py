"""The state of each stage, map and job of a run folder."""

from dataclasses import asdict
from typing import Any

from cellsne.execution.jobs import Jobs
from cellsne.settings import Settings
from cellsne.store import manifest as layout
from cellsne.store.completion import Completion, stage_path
from cellsne.store.lock import current_holder
from cellsne.store.storage import Storage


def status(storage: Storage) -> dict[str, Any]:
    jobs = Jobs.find(storage)
    # A run that is still in the queue has no manifest.
    manifest = layout.find_manifest(storage) if jobs else layout.read_manifest(storage)
    driver = current_holder(storage)
    stages = [_stage_status(storage, *item) for item in manifest.get("stages", {}).items()]
    unfinished = [stage for stage in stages if stage["state"] != "done"]
    if driver and unfinished:
        unfinished[0]["state"] = "running"
    return {
        "path": storage.root,
        "inputs": manifest.get("inputs", []),
        "finished": bool(stages) and not unfinished,
        "driver": driver,
        "stages": stages,
        "outputs": [name for name in layout.OUTPUTS if storage.exists(name)],
        "maps": [
            {
                "key": key,
                "current": layout.map_key(manifest) == key,
                "differs": _differences(kept, manifest),
            }
            for key, kept in layout.kept_maps(storage).items()
            if kept
        ],
        "jobs": jobs.describe() if jobs else [],
    }


def _stage_status(storage: Storage, name: str, folder: str) -> dict[str, Any]:
    completion = Completion.find(storage, folder)
    if completion:
        return {"name": name, "state": "done", **asdict(completion.cost)}
    state = "partial" if storage.children(stage_path(folder)) else "waiting"
    return {"name": name, "state": state, "seconds": None, "memory": None, "disk": None}


def _differences(kept: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    theirs, ours = (Settings.stored(m.get("settings", {})).of_results() for m in (kept, current))
    differs = {name: value for name, value in theirs.items() if value != ours[name]}
    if kept["fingerprint"] != current.get("fingerprint"):
        differs["input"] = kept["fingerprint"]
    if current and (release := kept["versions"]["cellsne"]) != current["versions"]["cellsne"]:
        differs["cellsne"] = release
    return differs
