"""cellsne clean"""

import argparse
from contextlib import nullcontext

from cellsne.settings.execution import format_size
from cellsne.store.storage import open_storage


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the run folder")
    parser.add_argument(
        "--earlier-maps", action="store_true", help="keep the current map only, and not the others"
    )
    parser.add_argument("--dry-run", action="store_true", help="say what would go; delete nothing")


def execute(args: argparse.Namespace) -> int:
    from cellsne.engine.maintenance.clean import plan_cleaning
    from cellsne.store.lock import Lock
    from cellsne.store.manifest import read_manifest

    storage = open_storage(args.run)
    # Before the lock, which would write to a folder that may not be a run.
    read_manifest(storage)
    with nullcontext() if args.dry_run else Lock(storage):
        cleaning = plan_cleaning(storage, args.earlier_maps)
        sizes = cleaning.sizes()
        if not args.dry_run:
            cleaning.apply()
    for reason, size in sizes.items():
        print(f"{format_size(size):>10}  {reason}")
    verb = "Would free" if args.dry_run else "Freed"
    print(f"{verb} {format_size(sum(sizes.values()))}." if sizes else "Nothing to delete.")
    return 0
