"""cellsne status"""

import argparse
import json
from typing import Any

from cellsne.cli.options import as_typed
from cellsne.cli.progress import NAME_WIDTH, format_seconds
from cellsne.settings.execution import format_size
from cellsne.store.storage import open_storage


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the run folder")
    parser.add_argument("--json", action="store_true", help="for programs; sizes are in bytes")


def execute(args: argparse.Namespace) -> int:
    from cellsne.engine.maintenance.status import status

    state = status(open_storage(args.run))
    if args.json:
        print(json.dumps(state, indent=2))
        return 0
    print(f"{args.run}: {_headline(state)}")
    if state["stages"]:
        print(f"\n{'stage':<{NAME_WIDTH}}{'state':<9}{'time':>9}{'memory':>10}{'disk':>10}")
    for stage in state["stages"]:
        line = f"{stage['name']:<{NAME_WIDTH}}{stage['state']:<9}"
        if stage["state"] == "done":
            line += f"{format_seconds(stage['seconds']):>9}"
            line += f"{format_size(stage['memory']):>10}{format_size(stage['disk']):>10}"
        print(line.rstrip())
    if state["outputs"]:
        print(f"\noutputs: {', '.join(state['outputs'])}")
    if earlier := [kept for kept in state["maps"] if not kept["current"]]:
        print("\nearlier maps:")
        for kept in earlier:
            differs = ", ".join(
                f"{name} {'unset' if value is None else as_typed(value)}"
                for name, value in kept["differs"].items()
            )
            print(f"  {kept['key']}  {differs}")
    if state["jobs"]:
        print(f"\n{'job':<{NAME_WIDTH}}{'role':<9}{'state':<9}log")
    for job in state["jobs"]:
        print(f"{job['id']:<{NAME_WIDTH}}{job['role']:<9}{job['state']:<9}{job['log']}")
    return 0


def _headline(state: dict[str, Any]) -> str:
    if state["driver"]:
        return f"running, as {state['driver']}"
    for job in state["jobs"]:
        if job["role"] == "driver" and job["state"] in ("queued", "running"):
            return f"{job['state']}, as job {job['id']}"
    return "finished" if state["finished"] else "not finished; the same command resumes it"
