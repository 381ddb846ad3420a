"""Links to the web, downloaded once and from then on read as local files.

Many servers give neither ranges nor sizes, and signed links expire, so a link is never read in
place. A copy is used for as long as the server gives the same ETag or date for it.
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
from email.message import Message
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from cellsne._version import __version__
from cellsne.core.locations import is_web
from cellsne.errors import InputError, warn

# Failures in a row that brought no further byte, and the first pause, which then doubles.
ATTEMPTS, PAUSE_SECONDS = 5, 1.0
TIMEOUT_SECONDS = 60
_SECONDS_BETWEEN_NOTES = 15
_PIECE_BYTES = 2**16
# These say which file is meant. Any other part of a query is taken for a secret.
_PUBLIC = re.compile(r"(?i)(acc|dl|download|file|filename|format|raw|version|versionid)(=|$)")
_COPY = re.compile(r"#copy-([0-9a-f]{24})$")
_RECORD, _DRAFT = ".source.json", ".draft"

log = logging.getLogger("cellsne")
_checked: dict[str, Path] = {}


class _Failure(Exception):
    """Its text is our own: those of the HTTP libraries quote the request, with its signature."""

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(reason)
        # A failure with no remedy may pass by itself.
        self.remedy = remedy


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
            with _request(url, {}) as response:
                if record["version"] and _version(response) == record["version"]:
                    return copy
    except _Failure as failure:
        warn(f"{shown(url)}: {failure}. The copy that was downloaded earlier is used.")
        return copy
    try:
        return _download(url, folder)
    except _Failure as failure:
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
            except _Failure as failure:
                size = content.stat().st_size
                failures, furthest = (0 if size > furthest else failures + 1), max(size, furthest)
                if failure.remedy or failures == ATTEMPTS:
                    raise
                time.sleep(PAUSE_SECONDS * 2 ** max(failures - 1, 0))
        _write_record(draft, record | {"size": content.stat().st_size})
        (folder / _RECORD).unlink(missing_ok=True)
        copy = content.replace(folder / record["name"])
        (draft / _RECORD).replace(folder / _RECORD)
    return copy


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
    # A byte is asked for again, so that the range is never empty.
    start = max(content.stat().st_size - 1, 0) if record.get("version") else 0
    headers = {"Range": f"bytes={start}-", "If-Range": record["version"][0]} if start else {}
    with _request(url, headers) as response, content.open("r+b") as file:
        if response.status_code != 206:
            start, record = 0, {"name": _file_name(url, response), "version": _version(response)}
        elif not _is_rest(response, start, record):
            file.truncate(0)
            raise _Failure("the file changed as it was downloaded")
        file.truncate(start)
        file.seek(start)
        _write_record(draft, record)
        noted = time.monotonic()
        # Not decoded: a .gz file is often declared as an encoding, and readers inflate it anyway.
        for piece in response.raw.stream(_PIECE_BYTES, decode_content=False):
            file.write(piece)
            if time.monotonic() - noted > _SECONDS_BETWEEN_NOTES:
                noted = time.monotonic()
                log.info(f"{record['name']}: {file.tell() / 1e6:,.0f} MB so far.")
        if record["version"] and record["version"][1] not in (None, str(file.tell())):
            raise _Failure("the connection was lost")
    return record


def _is_rest(response: Any, start: int, record: dict[str, Any]) -> bool:
    stated = response.headers.get("Content-Range", "")
    return stated.startswith(f"bytes {start}-") and _version(response) == record.get("version")


@contextmanager
def _request(url: str, headers: dict[str, str]) -> Iterator[Any]:
    import requests
    from urllib3.exceptions import HTTPError

    headers = {"Accept-Encoding": "identity", "User-Agent": f"cellsne/{__version__}", **headers}
    try:
        with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as response:
            status = response.status_code
            if status not in (200, 206):
                is_passing = status in (408, 429) or status >= 500
                remedy = "Check the link in a browser. A signed link may have expired."
                raise _Failure(f"the server answered {status}", "" if is_passing else remedy)
            yield response
    except requests.exceptions.SSLError:
        remedy = "If your network has its own certificates, name them in REQUESTS_CA_BUNDLE."
        raise _Failure("no secure connection could be made", remedy) from None
    except (requests.TooManyRedirects, ValueError):
        raise _Failure("the link leads to no file", "Check it in a browser.") from None
    except (requests.RequestException, HTTPError):
        raise _Failure("the connection failed or was lost") from None


def _version(response: Any) -> list[str | None] | None:
    """What changes when the file does, and its size. None if the server does not say."""
    headers = response.headers
    tag = headers.get("ETag", "")
    # A weak tag does not promise the same bytes.
    mark = tag if tag and not tag.startswith("W/") else headers.get("Last-Modified")
    size = headers.get("Content-Range", "").rpartition("/")[2] or headers.get("Content-Length")
    return [mark, size] if mark else None


def _file_name(url: str, response: Any) -> str:
    """Samples are named after it, and companions are found by it. The server is not trusted."""
    message = Message()
    message["Content-Disposition"] = response.headers.get("Content-Disposition", "")
    paths = [unquote(urlsplit(each).path) for each in (url, response.url)]
    # Zenodo's API ends its links in /content, and other archives in a number.
    ends = [path.removesuffix("/content").rpartition("/")[2] for path in paths]
    name = message.get_filename() or next((end for end in ends if "." in end), ends[0])
    name = re.sub(r"[^\w.+=, ()-]", "_", re.split(r"[/\\]", name)[-1]).strip(". ")
    return name.encode()[-200:].decode(errors="ignore") or "download"


def _read_record(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        return json.loads((folder / _RECORD).read_bytes())
    return {}


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    (folder / _RECORD).write_text(json.dumps(record), encoding="ascii")
