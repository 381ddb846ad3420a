"""What every request must pass. Login nodes are shared, and any web page can call to loopback."""

import asyncio
import hmac
import re
from collections.abc import Callable
from concurrent.futures import Executor
from types import TracebackType
from typing import Any, TypeVar

from tornado import web

from cellsne.core.locations import redact
from cellsne.errors import InputError
from cellsne.store.storage import StorageError

T = TypeVar("T")

# Any port, since an SSH tunnel may have another at its near end.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; script-src 'unsafe-inline' data:; "
    "style-src 'unsafe-inline'; img-src data: blob:; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Content-Type": "text/plain; charset=utf-8",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Refusal(web.HTTPError):
    """A 4xx, with words for whoever sent the request."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(status)
        self.text = text


def explained(error: BaseException | None) -> tuple[int, str] | None:
    """The status and the words for a failure that is no fault of cellsne's."""
    if isinstance(error, Refusal):
        return error.status_code, error.text
    if isinstance(error, InputError | StorageError):
        return 409 if isinstance(error, InputError) else 503, " ".join(redact(str(error)).split())
    return None


@web.stream_request_body
class Guarded(web.RequestHandler):
    """Checks a request before it reads the body, whose length must be just `body_bytes`.

    The token is never put in a cookie, which a browser would send to every port of the host.
    """

    def initialize(self, token: str, pool: Executor) -> None:
        self._token, self._pool = token, pool
        self.body = bytearray()

    def body_bytes(self) -> int:
        return 0

    def given_token(self) -> str:
        return self.request.headers.get("Authorization", "").removeprefix("Bearer ")

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        return None

    def prepare(self) -> None:
        headers = self.request.headers
        if not _LOOPBACK.fullmatch(host := headers.get("Host", "")):
            raise Refusal(403, "This server answers only as 127.0.0.1 or localhost.")
        if headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise Refusal(403, "This server answers only its own page.")
        if not hmac.compare_digest(self.given_token().encode(), self._token.encode()):
            raise Refusal(403, "The token is wrong. Open the address that `cellsne view` printed.")
        if "Transfer-Encoding" in headers:
            raise Refusal(411, "Give the body's length in Content-Length.")
        length, wanted = headers.get("Content-Length", "0"), self.body_bytes()
        if length != str(wanted):
            is_long = length.isascii() and length.isdigit() and float(length) > wanted
            raise Refusal(413 if is_long else 400, f"This request takes a body of {wanted} bytes.")

    def data_received(self, chunk: bytes) -> None:
        self.body += chunk

    async def in_thread(self, work: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._pool, work, *arguments)

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details["exc_info"][1] if "exc_info" in details else None
        fault = "This is a fault in cellsne. The terminal has the details."
        otherwise = f"{self._reason}." if status_code < 500 else fault
        status, text = explained(error) or (status_code, otherwise)
        self.set_status(status)
        self.finish(text)

    def log_exception(
        self,
        typ: type[BaseException] | None,
        value: BaseException | None,
        tb: TracebackType | None,
    ) -> None:
        if not isinstance(value, web.HTTPError) and not explained(value):
            super().log_exception(typ, value, tb)
