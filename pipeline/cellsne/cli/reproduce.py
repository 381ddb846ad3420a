"""cellsne reproduce"""

import argparse

from cellsne.cli.options import add_settings, given_settings
from cellsne.cli.progress import NAME_WIDTH, show_progress

_WORDS = {True: "same bits", False: "DIFFERENT", None: "not in the original"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the run folder whose manifest is followed")
    parser.add_argument("--out", required=True, metavar="NEW", help="a new run folder")
    parser.add_argument(
        "--input", nargs="+", default=[], metavar="INPUT", help="the input, if it has moved"
    )
    parser.add_argument(
        "--obs", nargs="+", metavar="FILE", help="the tables of cell metadata, if they have moved"
    )
    add_settings(parser, execution=True)


def execute(args: argparse.Namespace) -> int:
    from cellsne.api import fulfil
    from cellsne.engine.maintenance.reproduce import compare, request_from
    from cellsne.store.storage import open_storage

    original = open_storage(args.run)
    given = given_settings(args) | ({"obs": tuple(args.obs)} if args.obs else {})
    request = request_from(original, args.out, args.input, given)
    with show_progress() as progress:
        fulfil(request, progress)
    verdicts = compare(original, request.storage)
    print()
    for stage, same in verdicts.items():
        print(f"{stage:<{NAME_WIDTH}}{_WORDS[same]}")
    if different := [stage for stage, same in verdicts.items() if same is False]:
        print(f"\n{args.out} differs from {args.run}, first in {different[0]}.")
        return 1
    if any(verdicts.values()):
        print(f"\n{args.out} is identical to {args.run} in every stage that both hold.")
    else:
        print(f"\n{args.out} was made from the manifest. {args.run} has no stage to compare with.")
    return 0
