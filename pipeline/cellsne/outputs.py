"""The files that users take from a run folder: the result, markers, picture and report."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cellsne._version import __version__
from cellsne.engine.observer import Observer
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.quality.labels import LABEL
from cellsne.store.keys import hash_file, hash_json
from cellsne.store.manifest import (
    LABELS,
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


def write_outputs(run: StoredRun, observer: Observer) -> None:
    """The end of a run: write each output that is missing, out of date or damaged."""
    for name in OUTPUTS:
        if name != MARKERS or "markers" in run:
            _write(run, observer, name)
            continue
        # Those of an earlier command would pass for this one's.
        record = find_json(run.storage, OUTPUT_RECORD)
        if record.pop(name, {}).get("content", "") == _content_of(run.storage, name):
            run.storage.remove(name)
            write_json(run.storage, OUTPUT_RECORD, record)


def update_outputs(
    run: StoredRun, observer: Observer, names: Sequence[str] = (RESULT, PICTURE, REPORT)
) -> list[str]:
    """Bring these up to date for a command other than `run`, and say which were written.

    Nobody asked such a command for a new result, so one that the user has changed stays.
    """
    written = []
    for name in names:
        if name == RESULT and (reason := _reason_to_leave_result(run)):
            warn(
                f"{run.path}/{RESULT} {reason}, so it is left as it is. `cellsne export` writes "
                "the new columns to another file, and `run.annotate` adds them to an AnnData."
            )
        elif _write(run, observer, name, again=name == REPORT):
            written.append(name)
    return written


def _reason_to_leave_result(run: StoredRun) -> str | None:
    content = _content_of(run.storage, RESULT)
    recorded = find_json(run.storage, OUTPUT_RECORD).get(RESULT, {})
    if content is not None and content != recorded.get("content"):
        return "was changed after cellsne wrote it"
    if content is not None and run["ingest"].original is not None:
        try:
            run.check_input()
        except InputError:
            return "may hold genes from an input that is gone or changed"
    return None


def _write(run: StoredRun, observer: Observer, name: str, again: bool = False) -> bool:
    storage, start = run.storage, time.perf_counter()
    observer.started(name)
    for left_by_a_kill in filter(is_partial, storage.children()):
        storage.remove(left_by_a_kill)
    key, record = _key(run, name), find_json(storage, OUTPUT_RECORD)
    written, content = record.get(name, {}), _content_of(storage, name)
    current = not again and content is not None and written == {"key": key, "content": content}
    if not current:
        with storage.publishing(name) as draft:
            _writer(name)(run, draft)
            if name in (RESULT, MARKERS) and content and _is_edited(record, name, content):
                _set_aside(storage, name, content)
            # Without its entry, the file is known to be ours, whichever version it is.
            record.pop(name, None)
            write_json(storage, OUTPUT_RECORD, record | {"writing": {}})
            record[name] = {"key": key, "content": hash_file(*open_parent(str(draft)))}
        record.pop("writing", None)
        write_json(storage, OUTPUT_RECORD, record)
    observer.finished(name, time.perf_counter() - start, current)
    return not current


def _key(run: StoredRun, name: str) -> str:
    parts: list[Any] = [__version__, run.manifest["stages"], run.settings.of_results()]
    shows_labels = run.settings.color in (None, LABEL) if name == PICTURE else name != MARKERS
    if shows_labels and (labels := _content_of(run.storage, LABELS)):
        parts.append(labels)
    return hash_json(parts)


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
    aside = Path(name).with_stem(f"{Path(name).stem}.changed-{content[:6]}").name
    storage.move(name, aside)
    warn(f"{storage}/{name} was changed after cellsne wrote it. That version is now {aside}.")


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
