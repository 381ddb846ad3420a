"""`cellsne project`: place new cells on a run's map."""

import argparse
from pathlib import Path

from cellsne.cli.options import add_settings, given_settings
from cellsne.errors import InputError
from cellsne.settings import DECLARED
from cellsne.settings.inputs import InputSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the run whose map is the reference")
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="the new cells' counts")
    parser.add_argument("--out", required=True, metavar="FILE", help="an .h5ad, .zarr or .csv")
    parser.add_argument(
        "--label",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a column of the run's cells to transfer, with a confidence; may be repeated "
        "(default: your names, else the labels that say most about the map, else clusters)",
    )
    parser.add_argument(
        "--plot",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="draw the new cells over the map, in FILE.png (default: on)",
    )
    parser.add_argument("--threads", metavar="N", help="threads to use (default: all cores)")
    add_settings(parser, groups=("Input",))


def execute(args: argparse.Namespace) -> int:
    from cellsne.api import open as open_run
    from cellsne.core.machine import usable_cores
    from cellsne.execution.executor import single_threaded_blas
    from cellsne.readers.fingerprint import input_paths
    from cellsne.results.export import export_format, refuse_inputs, write
    from cellsne.results.projection.project import project

    export_format(Path(args.out))
    run, given, out = open_run(args.run), given_settings(args), Path(args.out).expanduser()
    threads = DECLARED["threads"].convert(args.threads) or usable_cores()
    refuse_inputs(run, out)
    _refuse_to_overwrite(out, input_paths(args.inputs, InputSettings(**given)), run.path)
    with single_threaded_blas():
        contents = project(run, args.inputs, args.label, given, threads)
    write(contents, out)
    print(f"placed {len(contents.obs):,} cells; wrote {out}")
    if args.plot:
        import numpy as np

        from cellsne.plotting.picture import projection_picture

        placed = np.concatenate(list(contents.obsm["X_tsne"]))
        label = contents.uns["cellsne"].get("labels", [""])[0]
        picture = out.with_name(f"{out.name}.png")
        picture.write_bytes(projection_picture(run, placed, contents.obs, label))
        print(f"wrote {picture}")
    return 0


def _refuse_to_overwrite(out: Path, inputs: list[str], run: str) -> None:
    from cellsne.store.manifest import OWN_NAMES

    target = out.resolve()
    for path in [*inputs, *(f"{run}/{name}" for name in OWN_NAMES)]:
        kept = Path(path).resolve()
        if kept.is_relative_to(target) or target.is_relative_to(kept):
            raise InputError(
                f"--out {out} would change {path}, which is being read.", "Choose another name."
            )
