"""FTP with one login for each server. fsspec logs in at every use, which archives punish."""

import ftplib
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar

from fsspec.implementations.ftp import FTPFileSystem

T = TypeVar("T")


class _SharedConnection(FTPFileSystem):
    """Threads take turns. Every question about a file comes down to `ls`."""

    def __init__(self, **options: Any) -> None:
        self._turn = threading.RLock()
        super().__init__(**options)

    def ls(self, path: str, detail: bool = True, **options: Any) -> Any:
        return self._connected(partial(super().ls, path, detail, **options))

    def cat_file(self, path: str, start: int = 0, end: int = 0, **options: Any) -> bytes:
        return self._connected(partial(self._read, path, start, end))

    def _read(self, path: str, start: int, end: int) -> bytes:
        self.ftp.voidcmd("TYPE I")
        with self.ftp.transfercmd(f"RETR {path}", start or None) as data, data.makefile("rb") as f:
            content = f.read(end - start)
        # The server calls a transfer that was closed early aborted.
        with suppress(ftplib.error_temp, ftplib.error_perm):
            self.ftp.voidresp()
        return content

    def _connected(self, action: Callable[[], T]) -> T:
        with self._turn:
            try:
                self.ftp.voidcmd("NOOP")
            except ftplib.all_errors:
                # Servers hang up on a client that has been idle.
                self.ftp.close()
                self._connect()
            try:
                return action()
            except (ConnectionError, TimeoutError, KeyboardInterrupt):
                # A late answer would be taken for that of the next command.
                self.ftp.sock.close()
                raise


@cache
def _connection(process: int, **options: Any) -> _SharedConnection:
    return _SharedConnection(**options, use_listings_cache=False)


def ftp_storage(url: str) -> tuple[Any, str]:
    """The file system, and the path within it."""
    options = FTPFileSystem._get_kwargs_from_urls(url)
    return _connection(os.getpid(), **options), FTPFileSystem._strip_protocol(url)
