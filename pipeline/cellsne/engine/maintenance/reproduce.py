"""Compute a run again from its manifest, and compare the two."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cellsne.engine import graph
from cellsne.engine.request import Request
from cellsne.engine.stored import is_input_of
from cellsne.errors import InputError, warn
from cellsne.readers.io.files import MissingInput
from cellsne.readers.samples.libraries import NONE, NUMBERED
from cellsne.settings import Settings
from cellsne.store import manifest as layout
from cellsne.store.blocks import StoredBlock
from cellsne.store.completion import Completion, find_result
from cellsne.store.storage import Storage, open_storage


def request_from(
    original: Storage, out: str, inputs: list[str], given: Mapping[str, Any]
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
    if inputs and recorded["libraries"] not in (NONE, NUMBERED):
        # The table has moved with the matrix.
        recorded["libraries"] = "auto"
    for setting in ("init", "subset", "inherited"):
        # It moves with the folder.
        if name := layout.given_name(recorded[setting], setting):
            recorded[setting] = f"{original}/{name}"
    try:
        request = Request.of(inputs or manifest["inputs"], out, {**recorded, **given})
    except MissingInput as error:
        remedy = "If it has moved, say where with --input, or with --obs for a table of metadata."
        raise InputError(error.cause, remedy) from None
    if "labels" in manifest:
        files = {layout.LABELS: original.read(manifest["labels"])}
        if original.exists(layout.COARSE_LABELS):
            files[layout.COARSE_LABELS] = original.read(layout.COARSE_LABELS)
        request = replace(request, given_files=files)
    if not is_input_of(manifest, request.inputs, request.settings):
        raise InputError(
            f"{', '.join(request.named_inputs)} is not the input that {original} was made from.",
            "Give the original with --input, and its tables with --obs.",
        )
    if changed := layout.changed_versions(manifest):
        warn(f"Versions have changed, and bits may change with them: {changed}.")
    return request


def compare(original: Storage, copy: Storage) -> dict[str, bool | None]:
    """Whether each stage of the copy has the same bits. None if the original lacks its steps."""
    ours, theirs = (layout.read_manifest(each)["stages"] for each in (copy, original))
    verdicts: dict[str, bool | None] = {}
    for stage in graph.of_run():
        name = stage.name
        if stage.same_result and name in ours and name in theirs:
            places = (copy, ours[name]), (original, theirs[name])
            if all(results := [find_result(*at, stage.result) for at in places]):
                verdicts[name] = stage.same_result(*results)
                continue
        if name not in ours or not (new := _blocks(copy, ours[name])):
            continue
        old = _blocks(original, theirs[name]) if name in theirs else {}
        expected, found = ({at: b.digests() for at, b in each.items()} for each in (old, new))
        # Arrays that a later release added are not compared.
        same = (
            at in new
            and (digests.items() <= found[at].items() or stage.same_block(at[0], new[at], old[at]))
            for at, digests in expected.items()
        )
        verdicts[name] = all(same) if old.keys() & new.keys() else None
    return verdicts


def _blocks(storage: Storage, folder: str) -> dict[tuple[str, int], StoredBlock]:
    """The blocks of a finished stage's result, by their step and number.

    Working steps are left out: they may have been deleted, and another release may have others.
    """
    completion = Completion.find(storage, folder)
    if completion is None:
        return {}
    completion = completion.without_working_steps(storage, folder)[0]
    steps = zip(completion.steps, completion.blocks(storage, folder), strict=True)
    return {(step, n): block for step, blocks in steps for n, block in enumerate(blocks)}
