"""cellsne run"""

import argparse
import shlex
import time
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from cellsne.cli.options import RUN_GROUPS, add_run_arguments, is_given, requested_run
from cellsne.cli.progress import NAME_WIDTH, format_seconds, show_progress

if TYPE_CHECKING:
    from cellsne.api import Run
    from cellsne.engine.request import Request


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "cellsne run INPUT... --out RUN [--config FILE] [settings]"
    add_run_arguments(parser, RUN_GROUPS)


def execute(args: argparse.Namespace) -> int:
    from cellsne.execution.launcher import launcher

    # The workers' imports then go on beside the driver's.
    with launcher() if is_given(args, "workers") else nullcontext():
        run_aloud(requested_run(args))
    return 0


def run_aloud(request: "Request") -> "Run":
    """Run with progress, and end with the summary."""
    from cellsne.api import fulfil

    start = time.perf_counter()
    with show_progress() as progress:
        run = fulfil(request, progress)
    print_summary(run, progress.seconds, time.perf_counter() - start)
    return run


def print_summary(run: "Run", seconds: dict[str, float | None], total: float) -> None:
    from cellsne.engine.graph import stage_named
    from cellsne.results.contents import is_too_large
    from cellsne.store.manifest import OUTPUTS

    print()
    for name, result in run.finished.items():
        for line in stage_named(name).summary(result):
            print(line)
    print()
    tables = [name for name in seconds if name.endswith(".csv") and name not in OUTPUTS]
    spent = {name: taken for name, taken in seconds.items() if name not in (*OUTPUTS, *tables)}
    if written := [taken for name, taken in seconds.items() if name not in spent]:
        spent["outputs"] = sum(filter(None, written)) or None
    for name, taken in [*spent.items(), ("total", total)]:
        print(f"{name:<{NAME_WIDTH}}{'reused' if taken is None else format_seconds(taken):>9}")
    print()
    folder = shown(run.path)
    if written:
        for name, what in zip(OUTPUTS, ("results", "markers", "picture", "report"), strict=True):
            if name in seconds:
                print(f"{what:<{NAME_WIDTH}}{folder}/{name}")
        for name in tables:
            print(f"{'table':<{NAME_WIDTH}}{folder}/{name}")
        if is_too_large(run):
            genes = "" if run.settings.use_rep else " --all-genes"
            print(
                "\nAt this size the result goes without .raw and the neighbour graph. For all:\n"
                f"  cellsne export {shlex.quote(folder)} full.h5ad{genes} --neighbors"
            )
        return
    print(f"Stopped after {run.settings.until}. Run again without --until to finish {folder}.")
    if stale := [name for name in OUTPUTS if run.storage.exists(name)]:
        print(f"Left as an earlier command wrote them: {', '.join(stale)}.")


def shown(location: str) -> str:
    """A path as short as the current folder allows."""
    path = Path(location)
    return str(path.relative_to(Path.cwd())) if path.is_relative_to(Path.cwd()) else location
