"""Time, memory and disk of each stage on a large simulated atlas, and sizes estimated from them.

    python -m benchmarks.scale --cells 3000000

The counts take 12.5 GB for each million cells, and the run folder about 4 GB more. Both stay in
the benchmarks' work folder: a second call prints the tables again without running anything.
"""

import argparse
import shutil
from dataclasses import dataclass, replace

import cellsne
from benchmarks.measure import CELLSNE, THREADS, WORK, atlas, measure, print_table
from cellsne.cli.progress import format_seconds
from cellsne.engine.graph import STAGES
from cellsne.engine.sizing import needs_of_run
from cellsne.neighbors.graph import block_count
from cellsne.preprocess.sums import shares_of
from cellsne.readers.source import cells_per_block
from cellsne.settings.execution import format_size
from cellsne.stages.contract import Size
from cellsne.store.completion import Completion

SIZES = (100_000, 1_000_000, 10_000_000, 30_000_000, 100_000_000)


@dataclass(frozen=True)
class Plan:
    tasks: int
    largest_step: int
    files: int


def block_counts(stage: str, input_cells: int, kept_cells: int) -> list[int]:
    """The numbers of blocks that a step of this stage can have, by the stages' own rules."""
    blocks = -(-input_cells // cells_per_block(input_cells))
    if stage in ("neighbors", "sigma", "affinity"):
        return [1, block_count(kept_cells)]
    return [1, blocks, blocks + 1, len(shares_of(blocks))]


def plan(run: cellsne.Run, cells: int) -> Plan:
    """The steps of `run`, with as many blocks as `cells` would give them.

    Where a step's count fits several rules, or none, the one that grows most is taken.
    """
    tasks, files = [], 0
    for stage, folder in run.manifest["stages"].items():
        measured = block_counts(stage, run["ingest"].shape[0], run["filter"].cells)
        planned = block_counts(stage, cells, cells)
        for blocks in Completion.find(run.storage, folder).blocks(run.storage, folder):
            fitting = [p for m, p in zip(measured, planned, strict=True) if m == len(blocks)]
            tasks.append(max(fitting or planned))
            files += tasks[-1] * len(run.storage.sizes(blocks[0].path))
    return Plan(sum(tasks), max(tasks), files)


def print_measured(run: cellsne.Run, size: Size, threads: int) -> None:
    rows = [
        [
            stage,
            format_seconds(cost.seconds),
            format_size(cost.memory),
            format_size(STAGES[stage].memory(size, run.settings).total(threads)),
            format_size(cost.disk),
        ]
        for stage, cost in run.costs.items()
    ]
    title = f"Measured: {run['ingest'].shape[0]:,} cells, {size.cells:,} kept, {threads} threads"
    print_table(title, ["Stage", "Time", "Peak memory", "Planned memory", "Disk"], rows)


def print_estimates(run: cellsne.Run, size: Size, threads: int) -> None:
    embed = run.costs["embed"].seconds
    rest = sum(cost.seconds for cost in run.costs.values()) - embed
    rows = []
    for cells in SIZES:
        growth, planned = cells / size.cells, plan(run, cells)
        needed = needs_of_run(replace(size, cells=cells, input_cells=cells), run.settings)
        rows.append(
            [
                f"{cells:,}",
                format_seconds(rest * growth * threads),
                format_seconds(embed * growth * threads),
                format_size(max(need.total() for need in needed)),
                format_size(sum(cost.disk for cost in run.costs.values()) * growth),
                *(f"{count:,}" for count in (planned.tasks, planned.largest_step, planned.files)),
            ]
        )
    title = "Estimated: time and disk in proportion to cells, memory as --memory plans it"
    header = ["Cells", "Core time, other stages", "Core time of embed", "Memory of one machine"]
    print_table(title, [*header, "Run folder", "Tasks", "Largest step", "Files"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=3_000_000)
    parser.add_argument("--threads", type=int, default=THREADS)
    args = parser.parse_args()

    out = WORK / f"scale-{args.cells}-threads{args.threads}"
    if not (out / "report.html").exists():
        shutil.rmtree(out, ignore_errors=True)
        command = [CELLSNE, "run", atlas(args.cells), "--out", out, "--threads", args.threads]
        whole = measure(command, args.threads)
        print(
            f"The whole command: {format_seconds(whole.seconds)}, {format_size(whole.peak_bytes)}"
        )
    run = cellsne.open(out)
    size = replace(STAGES["ingest"].size(run["ingest"], None), cells=run["filter"].cells)
    print_measured(run, size, args.threads)
    print_estimates(run, size, args.threads)


if __name__ == "__main__":
    main()
