"""Compute a run again from its manifest, and compare the two."""

from collections.abc import Mapping
from typing import Any

from cellsne.engine.graph import REGULAR
from cellsne.engine.request import Request
from cellsne.errors import InputError, warn
from cellsne.readers.fingerprint import fingerprint
from cellsne.settings import Settings
from cellsne.store import manifest as layout
from cellsne.store.completion import Completion
from cellsne.store.storage import Storage, open_storage


def request_from(
    original: Storage, out: str, inputs: list[str], execution: Mapping[str, Any]
) -> Request:
    """`inputs`, if there are any, say where the manifest's inputs are now."""
    manifest = layout.read_manifest(original)
    if not (inputs or manifest["inputs"]):
        raise InputError(
            f"{original} was made from an AnnData in memory, so its manifest names no input.",
            "Run `cellsne.run` again on that object, with another folder.",
        )
    if open_storage(out).children(layout.STAGES):
        raise InputError(
            f"{out} already holds a run, whose blocks would be reused and not computed again.",
            "Choose a new folder with --out.",
        )
    settings = Settings.stored(manifest["settings"])
    recorded = settings.of_results() | {"until": settings.until}
    if isinstance(settings.init, str) and f"/{layout.GIVEN}/init-" in settings.init:
        # It moves with the folder.
        recorded["init"] = "/".join([original.root, *settings.init.split("/")[-2:]])
    request = Request.of(inputs or manifest["inputs"], out, {**recorded, **execution})
    if fingerprint(request.named_inputs, request.settings) != manifest["fingerprint"]:
        raise InputError(
            f"{', '.join(request.named_inputs)} is not the input that {original} was made from.",
            "Give the original with --input.",
        )
    if changed := layout.changed_versions(manifest):
        warn(f"Versions have changed, and bits may change with them: {changed}.")
    return request


def compare(original: Storage, copy: Storage) -> dict[str, bool | None]:
    """Whether each stage of the copy has the same bits. None if the original lacks it."""
    ours, theirs = (layout.read_manifest(storage)["stages"] for storage in (copy, original))
    verdicts: dict[str, bool | None] = {}
    for name in filter(ours.__contains__, REGULAR):
        if new := _digests(copy, ours[name]):
            old = _digests(original, theirs[name]) if name in theirs else None
            # Working steps that were cleaned away are not compared.
            verdicts[name] = all(new.get(step) == old[step] for step in old) if old else None
    return verdicts


def _digests(storage: Storage, folder: str) -> dict[str, list[dict[str, int]]] | None:
    completion = Completion.find(storage, folder)
    if completion is None:
        return None
    steps = zip(completion.steps, completion.blocks(storage, folder), strict=True)
    return {step: [block.digests() for block in blocks] for step, blocks in steps}
