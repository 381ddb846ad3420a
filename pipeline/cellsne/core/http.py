"""One request for a file on the web, and what the answer says of the file or of the server."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from cellsne._version import __version__

TIMEOUT_SECONDS = 60
# A server that asks for a longer pause than this is given up for now.
LONGEST_PAUSE_SECONDS = 600


class Failure(Exception):
    """Its text is our own: those of the HTTP libraries quote the request, with its signature."""

    def __init__(self, reason: str, remedy: str = "", pause: float = 0) -> None:
        super().__init__(reason)
        # A failure with no remedy may pass by itself, after the seconds that the server asked for.
        self.remedy, self.pause = remedy, pause


class Version(NamedTuple):
    """What changes when the file does: its ETag or date, and its size. A server may omit either."""

    mark: str | None
    size: str | None


@contextmanager
def request(url: str, headers: dict[str, str]) -> Iterator[Any]:
    """A response that holds the file or a part of it."""
    import requests
    from urllib3.exceptions import HTTPError

    headers = {"Accept-Encoding": "identity", "User-Agent": f"cellsne/{__version__}", **headers}
    try:
        with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as response:
            if response.status_code not in (200, 206):
                raise _refusal(url, response)
            yield response
    except requests.exceptions.SSLError:
        remedy = "If your network has its own certificates, name them in REQUESTS_CA_BUNDLE."
        raise Failure("no secure connection could be made", remedy) from None
    except (requests.TooManyRedirects, ValueError):
        raise Failure("the link leads to no file", "Check it in a browser.") from None
    except (requests.RequestException, HTTPError):
        raise Failure("the connection failed or was lost") from None


def _refusal(url: str, response: Any) -> Failure:
    status, headers = response.status_code, response.headers
    answer, pause = f"the server answered {status}", _retry_after(headers.get("Retry-After", ""))
    # The firewalls of Amazon and Cloudflare mark the page with which they test for a browser.
    is_challenge = "x-amzn-waf-action" in headers or "cf-mitigated" in headers
    is_page = "html" in headers.get("Content-Type", "")
    if is_challenge or (status == 202 and is_page and "Retry-After" not in headers):
        remedy = "Download the file in a browser, and give its path."
        if found := re.search(r"figshare\.com/ndownloader/files/(\d+)", url):
            remedy += f" Or try https://ndownloader.figshare.com/files/{found[1]}"
        return Failure(f"{answer}, with a challenge that only a browser can pass", remedy)
    if status == 202:
        answer += ", so it is still preparing the file or admits only browsers"
    elif status not in (408, 429) and status < 500:
        return Failure(answer, "Check the link in a browser. A signed link may have expired.")
    if pause > LONGEST_PAUSE_SECONDS:
        remedy = f"It asks for a pause: run the same command again in {pause / 60:,.0f} minutes."
        return Failure(answer, remedy)
    return Failure(answer, pause=pause)


def _retry_after(text: str) -> float:
    """The header holds seconds, or a date."""
    from email.utils import parsedate_to_datetime

    with suppress(ValueError):
        is_seconds = text.strip().isdecimal()
        return float(text) if is_seconds else parsedate_to_datetime(text).timestamp() - time.time()
    return 0


def version_of(response: Any) -> Version:
    headers = response.headers
    tag = headers.get("ETag", "")
    # A weak tag does not promise the same bytes.
    mark = tag if tag and not tag.startswith("W/") else headers.get("Last-Modified")
    if response.status_code == 206:
        size = headers.get("Content-Range", "").rpartition("/")[2]
    else:
        size = headers.get("Content-Length", "")
    return Version(mark, size if size.isdecimal() else None)


def continues(response: Any, start: int, earlier: Version) -> bool:
    """Whether a partial response is the rest of a file. It need not repeat the ETag or the date."""
    headers, size = response.headers, version_of(response).size
    marks = [headers.get("ETag"), headers.get("Last-Modified")]
    own_kind = marks[_is_date(earlier.mark or "")]
    return (
        headers.get("Content-Range", "").startswith(f"bytes {start}-")
        and own_kind in (None, earlier.mark)
        and (None in (size, earlier.size) or size == earlier.size)
    )


def _is_date(mark: str) -> bool:
    return re.search(r"\d\d:\d\d:\d\d", mark) is not None and not mark.startswith('"')


def file_name(url: str, response: Any) -> str:
    """Samples are named after it, and companions are found by it. The server is not trusted."""
    from email.message import Message

    message = Message()
    message["Content-Disposition"] = response.headers.get("Content-Disposition", "")
    paths = [unquote(urlsplit(each).path) for each in (url, response.url)]
    # Zenodo's API ends its links in /content, and other archives in a number.
    ends = [path.removesuffix("/content").rpartition("/")[2] for path in paths]
    name = message.get_filename() or next((end for end in ends if "." in end), ends[0])
    name = re.sub(r"[^\w.+=, ()-]", "_", re.split(r"[/\\]", name)[-1]).strip(". ")
    return name.encode()[-200:].decode(errors="ignore") or "download"
