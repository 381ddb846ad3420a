"""`cellsne inspect`: what an input holds, and what a run would use."""

import argparse
import json
from collections.abc import Iterator
from typing import Any

from cellsne.cli.options import add_settings, given_settings
from cellsne.settings.inputs import InputSettings

_VALUES = {
    "counts": "counts",
    "fractional": "fractional counts",
    "logged": "log-transformed values",
    "scaled": "scaled values",
    "representation": "a representation",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="counts: files, folders, URLs or a sample sheet"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_settings(parser, groups=("Input",))


def execute(args: argparse.Namespace) -> int:
    from cellsne.readers.summary import summarize

    summary = summarize(args.inputs, InputSettings(**given_settings(args)))
    if args.json:
        print(json.dumps(summary, indent=2))
    else:
        for label, text in _rows(summary):
            print(f"{label:<16}{text}".replace("\n", "\n" + " " * 16).rstrip())
    return 0


def _rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for sample in summary.get("samples", [summary]):
        yield from _sample_rows(sample, is_one_of_several=sample is not summary)
        yield "", ""
    run = summary["run"]
    if "refusal" in run:
        yield "run would stop", run["refusal"]
    else:
        size = f"{run['cells']:,} cells by {run['features']:,} features"
        yield "run would use", f"{size}, as {_values(run)}"
        if not run["cytometry"]:
            yield "mitochondrial", f"{run['mitochondrial']} genes"
    yield from (("note", note) for note in summary["notes"])
    yield from (("warning", warning) for warning in summary["warnings"])


def _values(facts: dict[str, Any]) -> str:
    return "intensities of markers" if facts["cytometry"] else _VALUES[facts["values"]]


def _sample_rows(sample: dict[str, Any], *, is_one_of_several: bool) -> Iterator[tuple[str, str]]:
    if is_one_of_several:
        yield "sample", sample["sample"]
    yield "input", sample["input"]
    yield "format", sample["format"]
    for key in ("cells", "features", "nonzeros", "sum"):
        yield key, f"{round(sample[key], 2):,}"
    yield "values", f"{_values(sample)}, in {sample['matrix']}"
    lists = {
        "feature types": [f"{name} ({count:,})" for name, count in sample["feature_types"].items()],
        "layers": [f"{name} ({_VALUES[kind]})" for name, kind in sample["layers"].items()],
        "representations": sample["representations"],
        "obs": sample["obs"],
    }
    yield from ((label, ", ".join(items)) for label, items in lists.items() if items)
