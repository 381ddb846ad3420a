"""cellsne plan"""

import argparse
import json
import math
from dataclasses import asdict
from typing import TYPE_CHECKING

from cellsne.cli.options import RUN_GROUPS, add_most_settings, given_settings
from cellsne.cli.progress import NAME_WIDTH, format_seconds
from cellsne.errors import InputError
from cellsne.settings import Settings
from cellsne.settings.execution import format_size, parse_size

if TYPE_CHECKING:
    from cellsne.engine.maintenance.forecast import Forecast
    from cellsne.stages.contract import Size

_USUAL_GENES, _USUAL_NONZEROS, _USUAL_DIMS = 20_000, 1500, 50
# Cells are numbered in 32 bits.
_MOST = 2**31 - 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "cellsne plan (INPUT... | --cells N) [--config FILE] [settings]"
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help="as for run")
    for name, text in {
        "--cells": "plan for this many cells, like those of the INPUT if there is one",
        "--genes": f"the input's genes (default: {_USUAL_GENES})",
        "--nonzeros": f"the genes seen in a cell, on average (default: {_USUAL_NONZEROS})",
    }.items():
        parser.add_argument(name, type=_count, metavar="N", help=text)
    parser.add_argument("--json", action="store_true", help="for programs; sizes are in bytes")
    add_most_settings(parser, RUN_GROUPS)


def _count(text: str) -> int:
    try:
        number = float(text.replace(",", ""))
    except ValueError:
        number = math.nan
    if not (2 <= number <= _MOST and number.is_integer()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 2 to {_MOST:,}")
    return int(number)


def execute(args: argparse.Namespace) -> int:
    from cellsne.engine.maintenance.forecast import forecast
    from cellsne.engine.request import merged, with_absolute_paths

    settings = with_absolute_paths(Settings(**merged(given_settings(args), args.config)))
    planned = forecast(_size(args, settings), settings)
    if args.json:
        print(json.dumps(asdict(planned), indent=2))
    else:
        _print(planned, settings)
    return 0


def _size(args: argparse.Namespace, settings: Settings) -> "Size":
    from cellsne.engine.request import as_inputs
    from cellsne.engine.sizing import peek
    from cellsne.stages.contract import Size

    if args.inputs:
        like = peek(as_inputs(args.inputs), settings, at_any_cost=True)
        assert like is not None
    elif not args.cells:
        raise InputError("There is nothing to plan for.", "Give an INPUT, or --cells N.")
    elif settings.use_rep:
        like = Size(1, 1, _USUAL_DIMS, _USUAL_DIMS, is_in_place=False)
    else:
        like = Size(1, 1, _USUAL_GENES, _USUAL_NONZEROS)
    cells, genes = args.cells or like.input_cells, args.genes or like.genes
    kept, nonzeros = cells * like.cells // like.input_cells, args.nonzeros or like.nonzeros
    return Size(kept, cells, genes, min(nonzeros, genes), is_in_place=like.is_in_place)


def _print(planned: "Forecast", settings: Settings) -> None:
    def row(name: str, seconds: float | None, memory: int, disk: int | None) -> None:
        time = "?" if seconds is None else format_seconds(seconds)
        stored = "?" if disk is None else format_size(disk)
        print(f"{name:<{NAME_WIDTH}}{time:>9}{format_size(memory):>10}{stored:>10}")

    size, stages, least = planned.size, planned.stages, planned.least_memory
    print(
        f"{size.input_cells:,} cells by {size.genes:,} features, {size.nonzeros:,.0f} non-zeros a "
        f"cell, on {planned.cores} core{'s' * (planned.cores > 1)}\n"
    )
    print(f"{'stage':<{NAME_WIDTH}}{'time':>9}{'memory':>10}{'disk':>10}")
    for stage in stages:
        row(stage.name, stage.seconds, stage.memory, stage.disk)
    row(
        "total",
        sum(stage.seconds or 0 for stage in stages),
        max(stage.memory for stage in stages),
        sum(stage.disk or 0 for stage in stages),
    )
    print()
    if unknown := [stage.name for stage in stages if stage.seconds is None]:
        print(f"The total leaves out {', '.join(unknown)}: not measured with these settings.")
    verdict = ""
    if settings.subset:
        verdict = ", or less if --subset leaves cells out"
    elif settings.memory is not None and parse_size(settings.memory, "memory") < least:
        verdict = f", so {settings.memory} would be refused"
    print(f"The least --memory is {math.ceil(least / 2**20)}MiB{verdict}.")
    print(f"The run folder reaches {format_size(planned.peak_disk)} with its working files.")
    print("Times are those of a 2021 server core. Other CPUs and data can halve or double them.")
