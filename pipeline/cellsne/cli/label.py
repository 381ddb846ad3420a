"""`cellsne label`: store names for a run's cells."""

from argparse import ArgumentParser, Namespace

from cellsne.cli.options import add_threads, given_settings


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the run's folder")
    parser.add_argument(
        "file",
        metavar="FILE",
        help="the names that the report saved, or a table with the columns cluster,name or "
        "cell,name; a blank name takes a name away",
    )
    parser.add_argument(
        "--replace", action="store_true", help="forget all earlier names (default: add to them)"
    )
    add_threads(parser)


def execute(args: Namespace) -> int:
    from cellsne.api import reopened
    from cellsne.cli.run import shown
    from cellsne.core.groups import LABEL
    from cellsne.engine.observer import Observer
    from cellsne.outputs import update_outputs
    from cellsne.results.label_table import read_label_table
    from cellsne.results.labels import read_labels, write_labels
    from cellsne.stages.columns import added_columns

    with reopened(args.run, given_settings(args)) as (run, _):
        earlier = {} if args.replace else read_labels(run)
        labels = earlier | read_label_table(run, args.file)
        write_labels(run, {cell: name for cell, name in labels.items() if name})
        columns = added_columns(run, run.source.obs().index)
        sizes = columns[LABEL].value_counts() if LABEL in columns else {}
        for name, size in sizes.items():
            print(f"{size:>11,}  {name}")
        named = sum(size for _, size in sizes.items())
        print(f"{named:,} of {run.kept.cells:,} cells have a name in obs[{LABEL!r}]")
        for name in update_outputs(run, Observer()):
            print(f"wrote {shown(run.path)}/{name}")
    return 0
