"""Large runs, stage by stage, beside what `cellsne plan` forecasts for them.

    python -m benchmarks.scale counts --cells 1000000 --memory 1GiB
    python -m benchmarks.scale components --cells 1000000 10000000 --memory 6GiB

Other flags go to `cellsne run`. For each million cells, counts take 12.5 GB and components 0.2 GB.
"""

import argparse
import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import cellsne
from benchmarks.inputs import drawn_components
from benchmarks.measure import CELLSNE, THREADS, WORK, Measured, atlas, measure, print_table
from cellsne.settings.execution import format_size


def rows(run: cellsne.Run, plan: dict, whole: Measured) -> Iterator[list]:
    def row(name: str, *pairs: tuple[float, float]) -> list:
        seconds, *sizes = pairs
        in_mib = (f"{size / 2**20:,.0f}" for pair in sizes for size in pair)
        return [name, *(f"{value:.1f}" for value in seconds), *in_mib]

    planned = {stage["name"]: stage for stage in plan["stages"]}
    facts = "seconds", "memory", "disk"
    for name, cost in run.costs.items():
        yield row(name, *((getattr(cost, fact), planned[name][fact]) for fact in facts))
    seconds, memory, disk = ([stage[fact] for stage in planned.values()] for fact in facts)
    stored = sum(run.storage.sizes().values())
    yield row(
        "the whole command",
        (whole.seconds, sum(seconds)),
        (whole.peak_bytes, max(memory)),
        (stored, sum(disk)),
    )


def report(source: Path, flags: list[object]) -> None:
    shutil.rmtree(out := WORK / "scale", ignore_errors=True)
    plan = json.loads(measure([CELLSNE, "plan", source, "--json", *flags]).output)
    whole = measure([CELLSNE, "run", source, "--out", out, *flags])
    run = cellsne.open(out)
    header = ["Stage", "Seconds", "Plan", "Peak MiB", "Plan", "Stored MiB", "Plan"]
    print_table(f"{source.name} {' '.join(map(str, flags))}", header, rows(run, plan, whole))
    stages = format_size(sum(cost.disk for cost in run.costs.values()))
    print(f"\nThe stages hold {stages}. Recall {run['neighbors'].recall:.3f}.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("input", choices=["counts", "components"])
    parser.add_argument("--cells", type=int, nargs="+", default=[1_000_000])
    args, flags = parser.parse_known_args()
    for cells in args.cells:
        if args.input == "counts":
            report(atlas(cells), ["--threads", THREADS, *flags])
        else:
            report(drawn_components(cells), ["--threads", THREADS, "--use-rep", "X", *flags])


if __name__ == "__main__":
    main()
