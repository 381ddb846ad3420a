"""The files that users take from a run folder: the result, markers, picture and report."""

import mmap
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xxhash

from cellsne._version import __version__
from cellsne.core.groups import LABEL
from cellsne.core.machine import usable_cores
from cellsne.engine.observer import Observer
from cellsne.engine.sizing import need_of_outputs
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.execution.budget import MemoryEstimate, budget
from cellsne.execution.heap import release_freed_memory
from cellsne.results.contents import is_too_large, result_of
from cellsne.results.text import csv_bytes
from cellsne.stages.contract import Results
from cellsne.store.hashing import hash_file, hash_json
from cellsne.store.manifest import (
    COARSE_LABELS,
    LABELS,
    OUTPUT_RECORD,
    PICTURE,
    REPORT,
    RESULT,
    find_json,
    write_json,
)
from cellsne.store.storage import Storage, is_partial, open_parent

if TYPE_CHECKING:
    from cellsne.plotting.colorings import Colorings

Writer = Callable[[Path], object]
# Of a file that is hashed. A mapped piece counts as this process's memory.
_MAPPED_BYTES = 32 * 2**20


def write_outputs(run: StoredRun, observer: Observer) -> None:
    """The end of a run: write each output that is missing, out of date or damaged."""
    remove_stale_tables(run)
    _write(run, observer, [RESULT, *_tables(run), PICTURE, REPORT])


def remove_stale_tables(run: StoredRun) -> None:
    """Those of stages that the run no longer has, unless the user has changed them."""
    tables, record = _tables(run), find_json(run.storage, OUTPUT_RECORD)
    for name in record.keys() - {RESULT, PICTURE, REPORT, "writing", *tables}:
        # The table of an earlier command would pass for this one's.
        if name.endswith(".csv") and record[name].get("content") == _content_of(run.storage, name):
            run.storage.remove(name)
            del record[name]
            write_json(run.storage, OUTPUT_RECORD, record)


def _tables(run: StoredRun) -> dict[str, Callable[[Results], pd.DataFrame]]:
    return {name: make for stage in run.stages for name, make in stage.tables.items()}


def update_outputs(
    run: StoredRun, observer: Observer, names: Sequence[str] = (RESULT, PICTURE, REPORT)
) -> list[str]:
    """Bring these up to date for a command other than `run`, and say which were written.

    Nobody asked such a command for a new result, so one that the user has changed stays.
    """
    if RESULT in names and (reason := _reason_to_leave_result(run)):
        warn(
            f"{run.path}/{RESULT} {reason}, so it is left as it is. `cellsne export` writes "
            "the new columns to another file, and `run.annotate` adds them to an AnnData."
        )
        names = [name for name in names if name != RESULT]
    return _write(run, observer, names, again=REPORT)


def picture_of(run: StoredRun) -> bytes:
    """The map as a PNG: the folder's own if that is up to date, and else drawn now."""
    recorded = find_json(run.storage, OUTPUT_RECORD).get(PICTURE)
    if recorded == {"key": _key(run, PICTURE), "content": _content_of(run.storage, PICTURE)}:
        return bytes(run.storage.read(PICTURE))
    from cellsne.plotting.colorings import Colorings

    return _draw(Colorings(run), PICTURE)[0]


def _reason_to_leave_result(run: StoredRun) -> str | None:
    content = _content_of(run.storage, RESULT)
    recorded = find_json(run.storage, OUTPUT_RECORD).get(RESULT, {})
    if content is not None and content != recorded.get("content"):
        return "was changed after cellsne wrote it"
    if content is not None and run.source.original is not None and not is_too_large(run):
        try:
            run.check_input()
        except InputError:
            return "may hold genes from an input that is gone or changed"
    return None


def _write(run: StoredRun, observer: Observer, names: Sequence[str], again: str = "") -> list[str]:
    """Says which were written. The one named `again` is, even if it is up to date."""
    storage, start = run.storage, time.perf_counter()
    observer.started(names[0])
    for left_by_a_kill in filter(is_partial, storage.children()):
        storage.remove(left_by_a_kill)
    record = find_json(storage, OUTPUT_RECORD)
    found = {
        name: {"key": _key(run, name), "content": _content_of(storage, name)} for name in names
    }
    stale = [name for name in names if name == again or record.get(name) != found[name]]
    with _writers(run, stale) as writers:
        for name in names:
            observer.started(name)
            if name in stale:
                _publish(storage, name, writers[name], **found[name])
            observer.finished(name, time.perf_counter() - start, name not in stale)
            start = time.perf_counter()
    return stale


def _publish(storage: Storage, name: str, write: Writer, key: Any, content: str | None) -> None:
    """`content` is that of the file that is there now."""
    record = find_json(storage, OUTPUT_RECORD)
    with storage.publishing(name) as draft:
        write(draft)
        if name not in (PICTURE, REPORT) and content and _is_edited(record, name, content):
            _set_aside(storage, name, content)
        # Without its entry, the file is known to be ours, whichever version it is.
        record.pop(name, None)
        write_json(storage, OUTPUT_RECORD, record | {"writing": {}})
        record[name] = {"key": key, "content": _hash_draft(draft)}
    record.pop("writing", None)
    write_json(storage, OUTPUT_RECORD, record)


def _hash_draft(path: Path) -> str:
    """What `hash_file` gives, without a copy. Mapping is safe, since nobody else has the file."""
    digest, size = xxhash.xxh3_128(), path.stat().st_size
    try:
        with path.open("rb") as file:
            for at in range(0, size, _MAPPED_BYTES):
                length = min(_MAPPED_BYTES, size - at)
                with mmap.mmap(file.fileno(), length, access=mmap.ACCESS_READ, offset=at) as piece:
                    digest.update(piece)
    except OSError:
        # Some network filesystems cannot map files.
        return hash_file(*open_parent(str(path)))
    return digest.hexdigest()


def _key(run: StoredRun, name: str) -> str:
    parts: list[Any] = [__version__, run.manifest["stages"], run.settings.of_results()]
    shows_labels = (
        run.settings.color in (None, LABEL) if name == PICTURE else name in (RESULT, REPORT)
    )
    if shows_labels and (labels := _content_of(run.storage, LABELS)):
        parts += filter(None, [labels, _content_of(run.storage, COARSE_LABELS)])
    return hash_json(parts)


def _is_edited(record: dict[str, Any], name: str, content: str) -> bool:
    """Whether the user changed a table. One that the run never wrote counts as the user's."""
    if name != RESULT and name not in record:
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


@contextmanager
def _writers(run: StoredRun, names: Sequence[str]) -> Iterator[dict[str, Writer]]:
    """This thread writes the result, while others make the smaller files."""
    if not names:
        yield {}
        return
    from cellsne.plotting.colorings import Colorings
    from cellsne.results.h5ad import write_h5ad

    release_freed_memory()
    threads = run.settings.threads or usable_cores()
    tasks = _need(run).tasks_within(budget(run.settings), threads)
    # A task's memory covers one more thread that reads ahead of it.
    run = replace(run, settings=run.settings.with_threads(min(threads, tasks + 1)))
    colorings = Colorings(run)
    # The cells' names are the largest thing that the outputs hold, so all share one copy.
    colors = colorings.input_colors
    writers: dict[str, Writer] = {
        RESULT: lambda path: write_h5ad(result_of(run, colors=colors), path),
    }
    pool = ThreadPoolExecutor(max(tasks - 1, 1), thread_name_prefix="cellsne")
    # The report takes longest.
    for name in sorted(set(names) - {RESULT}, key=lambda name: (name != REPORT, name)):
        draw: Callable[[], list[bytes]] = partial(_draw, colorings, name)
        if tasks > 1:
            draw = pool.submit(draw).result
        writers[name] = partial(_save, draw)
    try:
        yield writers
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _need(run: StoredRun) -> MemoryEstimate:
    filtered, groups = run.kept, len(run["markers"].groups.sizes) if "markers" in run else 0
    return need_of_outputs(filtered.input_cells, filtered.input_genes, groups)


def _draw(colorings: "Colorings", name: str) -> list[bytes]:
    """A picture, a report or a table, in pieces."""
    if name == PICTURE:
        from cellsne.plotting.picture import picture

        return [picture(colorings)]
    if name == REPORT:
        from cellsne.report.page import report_page

        return report_page(colorings)
    return [csv_bytes(_tables(colorings.run)[name](colorings.run))]


def _save(draw: Callable[[], list[bytes]], path: Path) -> None:
    with path.open("wb") as file:
        file.writelines(draw())
