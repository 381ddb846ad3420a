"""`cellsne view`: explore every cell and gene of a run in a browser."""

import html
import os
import sys
import threading
import time
import webbrowser
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any

from cellsne.cli.options import add_threads, given_settings
from cellsne.cli.progress import say, show_progress
from cellsne.cli.run import shown
from cellsne.errors import InputError

if TYPE_CHECKING:
    from cellsne.report.server.serving import Server


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the run's folder")
    parser.add_argument(
        "--port", type=int, default=0, metavar="N", help="on 127.0.0.1 (default: any that is free)"
    )
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    parser.add_argument(
        "--read-only",
        action="store_true",
        help="store nothing in the run or beside it (default: if its folder cannot be written)",
    )
    add_threads(parser)


def execute(args: Namespace) -> int:
    from cellsne.report.server.serving import serving
    from cellsne.settings import lookup

    if not 0 <= args.port < 2**16:
        raise InputError(f"--port cannot be {args.port}.", "Give a number from 1024 to 65535.")
    given = given_settings(args)
    options = {"port": args.port, "threads": lookup("threads").convert(given.get("threads"))}
    with ExitStack() as stack:
        with show_progress() as progress:
            server = stack.enter_context(
                serving(args.run, may_store=not args.read_only, observer=progress, **options)
            )
        with suppress(KeyboardInterrupt):
            print(server.address, flush=True)
            stores = server.site.runs[""].may_store
            say(f"{'Names are stored in the run' if stores else 'Nothing is stored'}. Ctrl-C ends.")
            if not args.no_browser:
                _open_browser(server)
            while True:
                time.sleep(3600)
    for served in server.site.runs.values():
        if served.names.has_stored:
            _update_outputs(served.run.path, given)
    return 0


def _open_browser(server: "Server") -> None:
    """Opens the page through a private file, since other users can read a program's arguments."""
    has_screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & {
        *os.environ
    }
    # Without a screen, a text browser would take over the terminal.
    if has_screen:
        file = server.scratch / "open.html"
        file.write_text(
            f'<meta http-equiv="refresh" content="0;url={html.escape(server.address)}">'
        )
        threading.Thread(target=webbrowser.open, args=[file.as_uri()], daemon=True).start()


def _update_outputs(path: str, given: dict[str, Any]) -> None:
    from cellsne.api import reopened
    from cellsne.engine.observer import Observer
    from cellsne.outputs import update_outputs

    say(f"The names are stored. Adding them to the result and the report of {shown(path)}.")
    with reopened(path, given) as (run, _):
        for name in update_outputs(run, Observer()):
            print(f"wrote {shown(run.path)}/{name}")
