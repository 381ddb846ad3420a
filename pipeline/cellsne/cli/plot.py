"""`cellsne plot`: a run's map as a figure for a paper."""

import re
from argparse import ArgumentParser, BooleanOptionalAction, Namespace

from cellsne.errors import InputError

_FORMATS = ("png", "svg", "pdf")
_DPI = range(30, 1201)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the run's folder")
    parser.add_argument(
        "--color", metavar="KEY", help="an obs column or a gene (default: as in map.png)"
    )
    parser.add_argument(
        "--out", metavar="FILE", help="a .png, .svg or .pdf (default: RUN/map-KEY.png)"
    )
    parser.add_argument(
        "--dpi", type=int, default=300, metavar="N", help="dots an inch (default: 300)"
    )
    parser.add_argument(
        "--labels",
        action=BooleanOptionalAction,
        default=True,
        help="write each group's name on it (default: on)",
    )


def execute(args: Namespace) -> int:
    kind = "png" if args.out is None else args.out.rpartition(".")[2].lower()
    if kind not in _FORMATS:
        raise InputError(f"{args.out} is no kind of figure.", "End it in .png, .svg or .pdf.")
    if args.dpi not in _DPI:
        raise InputError(f"--dpi is {args.dpi}.", f"Give {_DPI[0]} to {_DPI[-1]}.")

    from cellsne.api import open as open_run
    from cellsne.cli.run import shown
    from cellsne.plotting.colorings import Colorings
    from cellsne.plotting.picture import picture
    from cellsne.store.storage import open_parent

    run = open_run(args.run)
    key = args.color or Colorings(run).default
    figure = picture(run, key, format=kind, dpi=args.dpi, labels=args.labels)
    stem = re.sub(r"[^\w.+-]", "_", key)[:100]
    file = args.out or f"{shown(run.path)}/map-{stem}.png"
    storage, name = open_parent(file)
    storage.write(name, [figure])
    print(f"wrote {file}")
    return 0
