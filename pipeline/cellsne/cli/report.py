"""`cellsne report`: write a run's report again, with UMAP beside t-SNE."""

import logging
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from cellsne.cli.options import add_settings, add_threads, given_settings
from cellsne.cli.run import shown

if TYPE_CHECKING:
    from cellsne.engine.stored import StoredRun

# Outside this range a UMAP says little, or takes more than seconds, so it must be asked for.
_FEWEST_CELLS_UNASKED, _MOST_CELLS_UNASKED = 30, 200_000


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the run's folder")
    parser.add_argument(
        "--umap",
        dest="adds_umap",
        action=BooleanOptionalAction,
        help=f"compute UMAP to compare with (default: for up to {_MOST_CELLS_UNASKED:,} cells)",
    )
    add_settings(parser, groups=("Report",))
    add_threads(parser)


def execute(args: Namespace) -> int:
    from cellsne.api import reopened
    from cellsne.compat.folders.umap_file import all_layouts
    from cellsne.engine.observer import Observer
    from cellsne.outputs import update_outputs
    from cellsne.plotting.colorings import Colorings
    from cellsne.stages import umap, umap_quality
    from cellsne.store.manifest import PICTURE, REPORT

    given = given_settings(args)
    with reopened(args.run, given) as (run, driver):
        colorings, cells = Colorings(run), run.kept.cells
        colorings.resolve(colorings.default)
        for gene in run.settings.report_genes:
            colorings.genes.find(gene)
        suits = _FEWEST_CELLS_UNASKED <= cells <= _MOST_CELLS_UNASKED
        has_one = any(layout.name == "UMAP" and layout.measures for layout in all_layouts(run))
        if (suits if args.adds_umap is None else args.adds_umap) and not has_one:
            logging.getLogger("cellsne").info("computing UMAP; --no-umap skips it")
            run = replace(run, settings=run.settings.updated(umap=True))
            run = driver.add(driver.add(run, umap.STAGE), umap_quality.STAGE)
        update_outputs(run, Observer(), (PICTURE, REPORT))
        _remember(run, {name: given[name] for name in ("color", "report_genes") if name in given})
    print(f"wrote {shown(run.path)}/{REPORT}")
    return 0


def _remember(run: "StoredRun", settings: dict[str, Any]) -> None:
    """Later commands that write the report take these settings from the manifest."""
    from cellsne.store.manifest import write_manifest

    if settings:
        changed = {**run.manifest, "settings": run.manifest["settings"] | settings}
        write_manifest(run.storage, changed)
