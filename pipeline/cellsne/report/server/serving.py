"""Starting the server, and stopping it with no name lost."""

import asyncio
import errno
import os
import secrets
import socket
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets

from cellsne.engine.observer import Observer
from cellsne.errors import InputError, warn
from cellsne.report.server.routes import Site, application
from cellsne.report.server.served_run import ServedRun, as_csv
from cellsne.store.storage import StorageError

_HOST = "127.0.0.1"
_THREADS = 6
_PATIENCE_SECONDS = 120


@dataclass(frozen=True)
class Server:
    # With the token.
    address: str
    site: Site
    # Only its owner can read it.
    scratch: Path


@contextmanager
def serving(
    path: str,
    *,
    port: int = 0,
    may_store: bool = True,
    threads: int | None = None,
    observer: Observer | None = None,
) -> Iterator[Server]:
    """Serves the run from a thread of its own, on loopback. Port 0 is any that is free."""
    with _bind(port) as listener, tempfile.TemporaryDirectory(prefix="cellsne-") as scratch:
        site = Site(
            {"": ServedRun(path, may_store, threads, Path(scratch), observer or Observer())}
        )
        token, stop = secrets.token_urlsafe(24), threading.Event()
        serve = _serve(listener, site, token, stop)
        thread = threading.Thread(target=asyncio.run, args=[serve], name="cellsne-server")
        thread.start()
        try:
            address = f"http://{_HOST}:{listener.getsockname()[1]}/?token={token}"
            yield Server(address, site, Path(scratch))
        finally:
            stop.set()
            thread.join()
            for served in site.runs.values():
                _keep_names(served)


def _bind(port: int) -> socket.socket:
    try:
        return bind_sockets(port, _HOST, socket.AF_INET)[0]
    except OSError as error:
        if error.errno not in (errno.EADDRINUSE, errno.EACCES):
            raise
        raise InputError(
            f"Port {port} cannot be used: {error.strerror}.",
            "Give another with --port, or leave it out for any that is free.",
        ) from None


async def _serve(listener: socket.socket, site: Site, token: str, stop: threading.Event) -> None:
    with (
        ThreadPoolExecutor(_THREADS, thread_name_prefix="cellsne") as pool,
        ThreadPoolExecutor(1, thread_name_prefix="cellsne") as writer,
    ):
        server = HTTPServer(
            application(site, token, pool, writer),
            # No subset has more cells. Each request is also held to its own length.
            max_body_size=site.runs[""].cells // 4 + 2,
            idle_connection_timeout=_PATIENCE_SECONDS,
            body_timeout=_PATIENCE_SECONDS,
        )
        server.add_sockets([listener])
        await asyncio.to_thread(stop.wait)
        server.stop()
        await server.close_all_connections()
        # Jobs end when they find their connections closed.
        async with site.mapping, site.comparing:
            pass


def _keep_names(served: ServedRun) -> None:
    """Names that the run should have had, and could not take, go to a file."""
    try:
        served.names.store()
    except (InputError, StorageError) as error:
        handle, file = tempfile.mkstemp(prefix="cellsne-names-", suffix=".csv")
        with os.fdopen(handle, "wb") as table:
            table.write(as_csv(served.names.table()))
        warn(
            f"Some names could not be stored. {error}\n"
            f"They are in {file}, for `cellsne label {served.run.path} {file}`."
        )
