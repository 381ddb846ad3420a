"""The files that users take from a run folder: the result, markers, picture and report."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from cellsne._version import __version__
from cellsne.engine.observer import Observer
from cellsne.engine.stored import StoredRun
from cellsne.errors import warn
from cellsne.store.keys import hash_file, hash_json
from cellsne.store.manifest import (
    MARKERS,
    OUTPUT_RECORD,
    OUTPUTS,
    PICTURE,
    REPORT,
    RESULT,
    find_json,
    write_json,
)
from cellsne.store.storage import Storage, is_partial, open_parent


def write_outputs(run: StoredRun, observer: Observer, again: tuple[str, ...] = ()) -> None:
    """Write each output that is missing, out of date, damaged, or named in `again`."""
    storage = run.storage
    key = hash_json([__version__, run.manifest["stages"], run.settings.of_results()])
    record = find_json(storage, OUTPUT_RECORD)
    for left_by_a_kill in filter(is_partial, storage.children()):
        storage.remove(left_by_a_kill)
    for name in OUTPUTS:
        if name == MARKERS and "markers" not in run:
            # Those of an earlier command would pass for this one's.
            if record.pop(name, {}).get("content", "") == _content_of(storage, name):
                storage.remove(name)
                write_json(storage, OUTPUT_RECORD, record)
            continue
        observer.started(name)
        start = time.perf_counter()
        written = record.get(name, {})
        content = _content_of(storage, name)
        current = content is not None and written == {"key": key, "content": content}
        if not current or name in again:
            if name in (RESULT, MARKERS) and content and _is_edited(record, name, content):
                _set_aside(storage, name, content)
            with storage.publishing(name) as draft:
                _writer(name)(run, draft)
                # Without its entry, the file is known to be ours, whichever version it is.
                record.pop(name, None)
                write_json(storage, OUTPUT_RECORD, record | {"writing": {}})
                record[name] = {"key": key, "content": hash_file(*open_parent(str(draft)))}
            record.pop("writing", None)
            write_json(storage, OUTPUT_RECORD, record)
        observer.finished(name, time.perf_counter() - start, current and name not in again)


def _is_edited(record: dict[str, Any], name: str, content: str) -> bool:
    """In a folder whose outputs were written without markers, a markers.csv is the user's own."""
    if name == MARKERS and name not in record:
        return REPORT in record and "writing" not in record
    return record.get(name, {}).get("content", content) != content


def _content_of(storage: Storage, name: str) -> str | None:
    with suppress(FileNotFoundError):
        return hash_file(storage, name)
    return None


def _set_aside(storage: Storage, name: str, content: str) -> None:
    """The change may be damage, but it may also be a user's annotations."""
    if storage.local:
        path = storage.local / name
        aside = path.rename(path.with_stem(f"{path.stem}.changed-{content[:6]}"))
        warn(f"{path} was changed after cellsne wrote it. That version is now {aside.name}.")


def _writer(name: str) -> Callable[[StoredRun, Path], object]:
    from cellsne.plotting.picture import write_picture
    from cellsne.report.page import write_report
    from cellsne.results.h5ad import write_result
    from cellsne.results.markers import write_markers

    writers: dict[str, Callable[[StoredRun, Path], object]] = {
        RESULT: write_result,
        MARKERS: write_markers,
        PICTURE: write_picture,
        REPORT: write_report,
    }
    return writers[name]
