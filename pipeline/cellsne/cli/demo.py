"""cellsne demo"""

import argparse

from cellsne.cli.options import add_settings, given_settings
from cellsne.cli.progress import say
from cellsne.errors import InputError
from cellsne.store.storage import Storage, is_partial, open_storage

CELLS, GENES, CLASSES, TYPES = 10_000, 4_000, 6, 18
COUNTS = "demo_counts.h5ad"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", default="demo", metavar="RUN", help="the run folder (default: demo)"
    )
    add_settings(parser, execution=True)


def execute(args: argparse.Namespace) -> int:
    from cellsne.cli.run import run_aloud
    from cellsne.engine.request import Request

    storage = open_storage(args.out)
    if not storage.exists(COUNTS):
        _simulate(storage)
    run_aloud(Request.of(f"{storage.root}/{COUNTS}", args.out, given_settings(args)))
    return 0


def _simulate(storage: Storage) -> None:
    from cellsne.simulate import write_atlas

    others = [name for name in storage.children() if not is_partial(name)]
    if others or (storage.local and storage.local.is_file()):
        raise InputError(
            f"{storage} already holds something else.", "Choose a new folder with --out."
        )
    say(f"Simulating {CELLS:,} cells of {TYPES} types.")
    with storage.publishing(COUNTS) as draft:
        write_atlas(draft, CELLS, GENES, classes=CLASSES, types=TYPES)
