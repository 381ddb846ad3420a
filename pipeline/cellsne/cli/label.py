"""`cellsne label`: store names for a run's cells."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from cellsne.cli.options import add_threads, given_settings
from cellsne.cli.progress import show_progress
from cellsne.errors import InputError

if TYPE_CHECKING:
    from cellsne.engine.stored import StoredRun


def add_arguments(parser: ArgumentParser) -> None:
    parser.usage = "cellsne label RUN (FILE | --from CHILD) [options]"
    parser.add_argument("run", metavar="RUN", help="the run's folder")
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="the names that the report saved, suggestions.csv, or a table with the columns "
        "cluster,name or cell,name; a blank name takes a name away",
    )
    parser.add_argument(
        "--from",
        dest="child",
        metavar="CHILD",
        help="a subset of RUN whose cells have finer names; the present ones stay, as "
        "cellsne_label_coarse",
    )
    parser.add_argument(
        "--replace", action="store_true", help="forget all earlier names (default: add to them)"
    )
    add_threads(parser)


def execute(args: Namespace) -> int:
    if (args.file is None) == (args.child is None):
        raise InputError("Names come from a FILE or --from a subset.", "Give one of the two.")

    from cellsne.api import reopened
    from cellsne.cli.run import shown
    from cellsne.core.groups import COARSE_LABEL, LABEL
    from cellsne.engine.analyses import update_label_markers
    from cellsne.outputs import remove_stale_tables, update_outputs
    from cellsne.stages import labels
    from cellsne.stages.columns import added_columns
    from cellsne.store.manifest import PICTURE, REPORT, RESULT

    with (
        show_progress() as progress,
        reopened(args.run, given_settings(args), progress) as (run, driver),
    ):
        _store(run, args)
        columns = added_columns(run, run.source.obs().index)
        sizes = columns[LABEL].value_counts() if LABEL in columns else {}
        for name, size in sizes.items():
            print(f"{size:>11,}  {name}")
        named = sum(size for _, size in sizes.items())
        print(f"{named:,} of {run.kept.cells:,} cells have a name in obs[{LABEL!r}]")
        if COARSE_LABEL in columns:
            print(f"their coarser names are in obs[{COARSE_LABEL!r}]")
        run = update_label_markers(driver, run)
        remove_stale_tables(run)
        tables = [labels.TABLE] if labels.STAGE in run else []
        for name in update_outputs(run, progress, [RESULT, *tables, PICTURE, REPORT]):
            print(f"wrote {shown(run.path)}/{name}")
    return 0


def _store(run: "StoredRun", args: Namespace) -> None:
    from cellsne.engine.stored import StoredRun
    from cellsne.results.label_table import read_label_table
    from cellsne.results.labels import read_labels, write_labels
    from cellsne.results.levels import finer_names, keep_coarse_names
    from cellsne.store.manifest import COARSE_LABELS

    earlier = {} if args.replace else read_labels(run)
    if args.child is None:
        given = read_label_table(run, args.file)
    else:
        given = finer_names(run, StoredRun.open(args.child))
    if args.replace:
        run.storage.remove(COARSE_LABELS)
    elif args.child is not None:
        keep_coarse_names(run, given)
    names = {cell: name for cell, name in (earlier | given).items() if name}
    write_labels(run, names, forget_others=args.replace)
