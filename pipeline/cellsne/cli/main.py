"""The `cellsne` command: finds the subcommand, and turns failures into messages."""

import argparse
import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from cellsne._version import __version__
from cellsne.cli.progress import say
from cellsne.core.locations import redact
from cellsne.errors import CellsneWarning, InputError
from cellsne.execution import ONE_BLAS_THREAD, ClusterError
from cellsne.store.storage import StorageError, is_disk_full

COMMANDS = {
    "run": "take counts to a map; the same command again resumes",
    "demo": "simulate a small atlas and map it",
    "inspect": "say what an input holds, and what run would use",
    "plan": "forecast a run's time, memory and disk",
    "status": "show each stage of a run: state, time, memory",
    "export": "write a run's results as .h5ad, .zarr or .csv",
    "plot": "draw a run's map, genes or comparison as PNG, SVG or PDF",
    "report": "write a run's report.html again",
    "view": "explore every cell and gene of a run in a browser",
    "suggest": "propose a name for each cluster, from markers or a named run",
    "label": "store names for a run's clusters or cells",
    "compare": "test genes and composition between conditions, by sample",
    "sweep": "map several perplexities and starts, to see what is stable",
    "project": "place new cells on a run's map",
    "submit": "queue a run on SLURM, PBS, SGE or LSF",
    "verify": "check every stored block of a run",
    "reproduce": "compute a run again from its manifest, and compare",
    "clean": "delete the intermediates that no kept map needs",
}
INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}.", f"See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 for success, 2 for a mistake in the input or the call, 1 otherwise."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if argv is not None:
        return explained(lambda: _dispatch(list(argv)))
    # Queues and containers stop a command this way. It then gives up its lock and its workers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Full garbage collections, during the imports and at exit, free nothing of use and take over a
    # tenth of a small run.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
    # Another script that calls this may have more to do, and a status of its own.
    is_command, statuses = Path(sys.argv[0]).stem == "cellsne", list[int]()
    atexit.register(_skip_teardown, statuses)
    status = explained(lambda: _dispatch(sys.argv[1:]))
    statuses += [status] * is_command
    if status == INTERRUPTED:
        # A normal exit would wait for the tasks that are still running.
        os._exit(status)
    return status


def _skip_teardown(statuses: list[int]) -> None:
    """Ends a command that has its status, without freeing its objects one by one.

    By now its threads have ended, and the exit handlers of the libraries that it loaded have run.
    """
    for status in statuses:
        with suppress(OSError, ValueError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)


def explained(command: Callable[[], int]) -> int:
    """Run a command. Only a fault in cellsne itself gets through, with its traceback."""
    try:
        with _notes_and_warnings():
            status = command()
        sys.stdout.flush()
        return status
    except InputError as error:
        _tell("error", error)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (StorageError, ClusterError) as error:
        _tell("error", error)
    except MemoryError:
        _tell(
            "error", "Out of memory.\nRun the same command with --memory, or on a larger machine."
        )
    except KeyboardInterrupt:
        say("Interrupted. Finished work is kept: the same command resumes.")
        return INTERRUPTED
    except OSError as error:
        full = "The disk is full" if is_disk_full(error) else error.strerror or str(error)
        _tell("error", f"{full}: {error.filename}." if error.filename else f"{full}.")
    return 1


def _dispatch(argv: list[str]) -> int:
    if not argv or argv[0] not in COMMANDS:
        return _overview(argv)
    command = import_module(f"cellsne.cli.{argv[0]}")
    summary = COMMANDS[argv[0]]
    parser = _Parser(
        prog=f"cellsne {argv[0]}",
        description=f"{summary[0].upper()}{summary[1:]}.",
        allow_abbrev=False,
    )
    command.add_arguments(parser)
    args, unknown = parser.parse_known_intermixed_args(argv[1:])
    if unknown:
        from cellsne.settings.values import did_you_mean

        word = unknown[0].partition("=")[0]
        raise InputError(
            f"{parser.prog} does not understand {word}.",
            did_you_mean(word, parser._option_string_actions) or f"See `{parser.prog} --help`.",
        )
    if "numpy" not in sys.modules:
        for name, value in ONE_BLAS_THREAD.items():
            os.environ.setdefault(name, value)
    return command.execute(args)


def _overview(argv: list[str]) -> int:
    if argv and not argv[0].startswith("-") and argv[0] != "help":
        from cellsne.settings.values import did_you_mean

        remedy = did_you_mean(argv[0], COMMANDS) or "`cellsne --help` lists the commands."
        raise InputError(f"There is no command {argv[0]!r}.", remedy)
    commands = "\n".join(f"  {name:<11}{summary}" for name, summary in COMMANDS.items())
    parser = _Parser(
        prog="cellsne",
        usage="cellsne COMMAND ...",
        description=f"From single-cell counts to a t-SNE map.\n\ncommands:\n{commands}",
        epilog="Start with `cellsne demo`, or `cellsne run counts.h5ad --out my_run`.\n"
        "`cellsne COMMAND --help` explains a command.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"cellsne {__version__}")
    if argv[:1] != ["help"]:
        parser.parse_args(argv)
    parser.print_help()
    return 0 if argv else 2


def _tell(kind: str, message: object) -> None:
    say(f"{kind}: " + redact(str(message)).replace("\n", "\n" + " " * (len(kind) + 2)))


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _tell("note", record.getMessage())


@contextmanager
def _notes_and_warnings() -> Iterator[None]:
    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        _tell("warning", message)

    log, notes = logging.getLogger("cellsne"), _Notes()
    level = log.level
    log.addHandler(notes)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", CellsneWarning)
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(notes)
        log.setLevel(level)
