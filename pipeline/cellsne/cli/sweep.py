"""`cellsne sweep`: the run's cells at several perplexities and starts."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from cellsne.cli.options import add_settings, given_settings
from cellsne.cli.progress import show_progress
from cellsne.cli.run import shown
from cellsne.settings.reporting import SweepSettings


def add_arguments(parser: ArgumentParser) -> None:
    parser.usage = "cellsne sweep RUN [--perplexities X ...] [--starts N] [settings]"
    parser.add_argument("run", metavar="RUN", help="the run's folder")
    add_settings(parser, groups=("Sweep",), execution=True)


def execute(args: Namespace) -> int:
    from cellsne.api import extend
    from cellsne.results.summary import group_stability
    from cellsne.stages import sweep
    from cellsne.store.manifest import REPORT

    # The defaults are those of the help text, not those of the last sweep.
    settings = asdict(SweepSettings()) | given_settings(args)
    with show_progress() as progress:
        run = extend(args.run, sweep.STAGE, observer=progress, **settings)
    for column, groups in group_stability(run).items():
        width = max(len(column), *(len(group["name"]) for group in groups))
        print(f"\n{column:<{width}}      cells  cohesion  cell stability")
        for group in groups:
            cohesion = "-" if group["cohesion"] is None else f"{group['cohesion']:.2f}"
            scores = f"{group['cells']:>11,}{cohesion:>10}{group['stability']:>16.2f}"
            print(f"{group['name']:<{width}}{scores}  {group['verdict']}".rstrip())
    print(f"\nwrote {shown(run.path)}/{REPORT}")
    return 0
