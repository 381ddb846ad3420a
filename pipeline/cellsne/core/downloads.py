"""Links to the web, downloaded once and from then on read as local files.

Many servers give neither ranges nor sizes, and signed links expire, so a link is never read in
place. A copy is used for as long as the server gives the same ETag or date for it.
A copy whose size the server never stated may be cut short, and is fetched again.
"""

import hashlib
import json
import logging
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cellsne.core.http import Failure, Version, continues, file_name, request, version_of
from cellsne.core.locations import is_web
from cellsne.errors import InputError, warn

# Failures in a row that brought no further byte, and the first pause, which then doubles.
ATTEMPTS, PAUSE_SECONDS = 5, 1.0
_SECONDS_BETWEEN_NOTES = 15
_PIECE_BYTES = 2**16
# These say which file is meant. Any other part of a query is taken for a secret.
_PUBLIC = re.compile(r"(?i)(acc|dl|download|file|filename|format|raw|version|versionid)(=|$)")
_COPY = re.compile(r"#copy-([0-9a-f]{24})$")
_RECORD, _DRAFT = ".source.json", ".draft"

log = logging.getLogger("cellsne")
_checked: dict[str, Path] = {}


def cache_folder() -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "cellsne-downloads"
    return Path(os.environ.get("CELLSNE_DOWNLOADS") or cache).expanduser().absolute()


def is_download(path: str) -> bool:
    return Path(path) in _checked.values()


def check_again() -> None:
    """Servers are asked once a request, however often a link is opened."""
    _checked.clear()


def recordable(url: str) -> str:
    """The link as it may be stored. One with secrets is fetched now, and then names its copy."""
    base, _, query = url.partition("#")[0].partition("?")
    terms = [term for term in query.split("&") if term]
    public = [term for term in terms if _PUBLIC.match(term)]
    _refuse_password(url)
    if public == terms:
        return url
    local_copy(url)
    return f"{base}{'?' * bool(public)}{'&'.join(public)}#copy-{_key(url)}"


def readable(location: str) -> str:
    """The local copy of a link, and any other location as it is."""
    return str(local_copy(location)) if is_web(location) else location


def local_copy(url: str) -> Path:
    _refuse_password(url)
    key = _key(url)
    if key not in _checked or not _checked[key].is_file():
        _checked[key] = _current_copy(url, cache_folder() / key)
    return _checked[key]


def shown(url: str) -> str:
    return re.sub(r"(?<=://)[^/]*@", "", re.sub("(?s)[?#].*", "", url))


def _refuse_password(url: str) -> None:
    if re.match(r"\w+://[^/?#]*@", url):
        raise InputError(
            f"{shown(url)} was given with credentials, which would end up in the run folder.",
            "Leave them out of the URL, and put them in ~/.netrc.",
        )


def _key(url: str) -> str:
    named = _COPY.search(url)
    return named[1] if named else hashlib.sha256(os.fsencode(url)).hexdigest()[:24]


def _current_copy(url: str, folder: Path) -> Path:
    record = _read_record(folder)
    copy = folder / record.get("name", "none")
    is_whole = copy.is_file() and copy.stat().st_size == record.get("size")
    if _COPY.search(url):
        if is_whole:
            return copy
        raise InputError(
            f"{shown(url)} was a signed link, which is not stored, and {folder.parent} has no "
            "copy of its file.",
            "Give the link again, or set CELLSNE_DOWNLOADS to the folder that holds the copy.",
        )
    try:
        if is_whole:
            with request(url, {}) as response:
                then, now = _version(record), version_of(response)
            if then.mark and then.size and now in (then, then._replace(size=None)):
                return copy
    except Failure as failure:
        warn(f"{shown(url)}: {failure}. The copy that was downloaded earlier is used.")
        return copy
    try:
        return _download(url, folder)
    except Failure as failure:
        remedy = failure.remedy or "Check the connection, and run the same command again."
        raise InputError(f"{shown(url)} cannot be downloaded: {failure}.", remedy) from None
    except OSError as error:
        raise InputError(
            f"{shown(url)} cannot be saved in {folder.parent}: {error.strerror}.",
            "Set CELLSNE_DOWNLOADS to a folder with room for it.",
        ) from None


def _download(url: str, folder: Path) -> Path:
    log.info(f"Downloading {shown(url)} into {folder}.")
    with _claimed_draft(folder) as draft:
        content, failures = draft / "content", 0
        content.touch()
        furthest = content.stat().st_size
        while True:
            try:
                record = _continue(url, draft)
                break
            except Failure as failure:
                size = content.stat().st_size
                failures, furthest = (0 if size > furthest else failures + 1), max(size, furthest)
                if failure.remedy or failures == ATTEMPTS:
                    raise
                if failure.pause > PAUSE_SECONDS:
                    log.info(
                        f"{shown(url)}: {failure}, and asks for {failure.pause:.0f} s of rest."
                    )
                time.sleep(max(failure.pause, PAUSE_SECONDS * 2 ** max(failures - 1, 0)))
        if _has_more_of(folder, record, content.stat().st_size):
            return folder / record["name"]
        _write_record(draft, record | {"size": content.stat().st_size})
        (folder / _RECORD).unlink(missing_ok=True)
        copy = content.replace(folder / record["name"])
        (draft / _RECORD).replace(folder / _RECORD)
    return copy


def _has_more_of(folder: Path, record: dict[str, Any], size: int) -> bool:
    """Whether the folder's copy is a longer piece of the same file, so that the new one was cut."""
    kept, copy = _read_record(folder), folder / record["name"]
    is_same = _version(record).mark is not None and _version(kept) == _version(record)
    return is_same and copy.is_file() and copy.stat().st_size > size


@contextmanager
def _claimed_draft(folder: Path) -> Iterator[Path]:
    """What an earlier command left unfinished, under a name that no other process writes to."""
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.mkdir(mode=0o700, exist_ok=True)
    for left_by_a_kill in folder.glob(f"{_DRAFT}-*/content"):
        with suppress(OSError):
            if time.time() - left_by_a_kill.stat().st_mtime > 3600:
                left_by_a_kill.parent.rename(folder / _DRAFT)
    draft = folder / f"{_DRAFT}-{uuid.uuid4().hex}"
    with suppress(OSError):
        (folder / _DRAFT).rename(draft)
    draft.mkdir(exist_ok=True)
    try:
        yield draft
    except BaseException:
        with suppress(OSError):
            draft.rename(folder / _DRAFT)
        raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _continue(url: str, draft: Path) -> dict[str, Any]:
    """Fetch the rest of the draft, or all of it if the server cannot vouch for what is there."""
    content, record = draft / "content", _read_record(draft)
    earlier = _version(record)
    # A byte is asked for again, so that the range is never empty.
    start = max(content.stat().st_size - 1, 0) if earlier.mark else 0
    headers = {"Range": f"bytes={start}-", "If-Range": str(earlier.mark)} if start else {}
    with request(url, headers) as response, content.open("r+b") as file:
        version = version_of(response)
        if response.status_code != 206 or not start:
            start, record = 0, {"name": file_name(url, response)}
        elif continues(response, start, earlier):
            version = Version(earlier.mark, earlier.size or version.size)
        else:
            file.truncate(0)
            raise Failure("the file changed as it was downloaded")
        file.truncate(start)
        file.seek(start)
        _write_record(draft, record := record | {"version": version})
        noted = time.monotonic()
        # Not decoded: a .gz file is often declared as an encoding, and readers inflate it anyway.
        for piece in response.raw.stream(_PIECE_BYTES, decode_content=False):
            file.write(piece)
            if time.monotonic() - noted > _SECONDS_BETWEEN_NOTES:
                noted = time.monotonic()
                log.info(f"{record['name']}: {file.tell() / 1e6:,.0f} MB so far.")
        size = str(file.tell())
    if version.mark and version.size is None:
        version = version._replace(size=_size_by_range(url, version))
        _write_record(draft, record := record | {"version": version})
    if version.size not in (None, size):
        raise Failure("the connection was lost")
    return record


def _size_by_range(url: str, version: Version) -> str | None:
    """A server that sends a file without its size may still state it in the answer to a range."""
    with suppress(Failure), request(url, {"Range": "bytes=0-0"}) as response:
        if response.status_code == 206 and continues(response, 0, version):
            return version_of(response).size
    return None


def _version(record: dict[str, Any]) -> Version:
    return Version(*record.get("version") or (None, None))


def _read_record(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        return json.loads((folder / _RECORD).read_bytes())
    return {}


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    (folder / _RECORD).write_text(json.dumps(record), encoding="ascii")
