"""Notices that a study has gained samples since the folder's last map."""

import logging
import shlex
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from cellsne.readers.source import Source
from cellsne.stages import ingest
from cellsne.stages.contract import Results
from cellsne.store import manifest as layout
from cellsne.store.completion import find_result
from cellsne.store.records import Damaged
from cellsne.store.storage import Storage


def suggest_start(storage: Storage, previous: Mapping[str, Any], run: Results) -> None:
    """Suggests --init if the input has grown since `previous`, the folder's last manifest."""
    file = layout.map_file(layout.map_key(previous))
    if not run.source.parts or run.settings.init is not None or not storage.exists(file):
        return
    with suppress(Damaged):
        before = find_result(storage, previous["stages"][ingest.STAGE.name], Source)
        then = {sample.name for sample in before.samples()} if before else set()
        now = {sample.name for sample in run.source.samples()}
        if then & now and (new := len(now - then)):
            logging.getLogger("cellsne").info(
                f"The study has {new:,} more sample{'s' * (new > 1)}, and its map is made anew. To "
                f"keep the earlier layout, add --init {shlex.quote(f'{storage}/{file}')}"
            )
