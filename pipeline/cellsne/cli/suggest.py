"""`cellsne suggest`: a name for each cluster, from marker genes or from a named run."""

import shlex
from argparse import ArgumentParser, Namespace

from cellsne.cli.options import add_settings, given_settings
from cellsne.cli.progress import show_progress
from cellsne.cli.run import shown


def add_arguments(parser: ArgumentParser) -> None:
    parser.usage = "cellsne suggest RUN (--markers FILE | --reference OTHER_RUN) [options]"
    parser.add_argument("run", metavar="RUN", help="the run's folder")
    parser.add_argument(
        "--markers",
        metavar="FILE",
        help="a GMT file, a table with the columns name,gene, or the word blood: a small "
        "model-compiled table for the blood and marrow of human and mouse",
    )
    parser.add_argument("--reference", metavar="OTHER_RUN", help="a run whose cells have names")
    parser.add_argument(
        "--label", metavar="COLUMN", help="the reference's cell types (default: its stored names)"
    )
    parser.add_argument(
        "--clusters",
        metavar="COLUMN",
        help="the clusters to name, such as cellsne_cluster_fine (default: cellsne_cluster)",
    )
    add_settings(parser, execution=True)


def execute(args: Namespace) -> int:
    from cellsne.api import reopened
    from cellsne.stages import suggest
    from cellsne.study import suggest_names

    settings = given_settings(args) | {"suggest_clusters": args.clusters}
    with show_progress() as progress, reopened(args.run, settings, progress) as (run, driver):
        run = suggest_names(driver, run, args.markers, args.reference, args.label)
    table = suggest.table(run)
    left, width = (max(table[name].str.len().max(), len(name)) for name in ("cluster", "name"))
    print(f"\n{'cluster':<{left}}     cells  {'name':<{width}}  confidence  evidence")
    for row in table.itertuples():
        name = f"{row.name or '-':<{width}}"
        size = f"{row.cluster:<{left}}{row.n_cells:>10,}"
        print(f"{size}  {name}{row.confidence:>12.2f}  {row.evidence}")
    folder, file = shown(run.path), f"{shown(run.path)}/{suggest.SUGGESTIONS}"
    print(f"\nwrote {file}, from {run.settings.suggest_source}. Check the names, then store them:")
    print(f"  cellsne label {shlex.quote(folder)} {shlex.quote(file)}")
    return 0
