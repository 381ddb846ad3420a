"""`cellsne compare`: genes and composition between conditions, with samples as replicates."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import TYPE_CHECKING, Any

from cellsne.cli.options import add_settings, given_settings
from cellsne.cli.progress import show_progress
from cellsne.cli.run import shown
from cellsne.core.machine import usable_cores

if TYPE_CHECKING:
    from cellsne.results.comparison import Comparison

# A worker takes seconds to start, and a group of this many genes takes longer to test.
_GENES_FOR_WORKERS = 2000


def add_arguments(parser: ArgumentParser) -> None:
    parser.usage = "cellsne compare RUN --by COLUMN --sample COLUMN [options]"
    parser.add_argument("run", metavar="RUN", help="the run's folder")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    for flag, text, more in (
        ("--by", "the condition of each sample", {"required": True}),
        (
            "--sample",
            "the replicates; give two for donors in pooled libraries",
            several | {"required": True},
        ),
        ("--paired", "the donors, if each gave a sample in several conditions", {}),
        ("--covariates", "what else to adjust for, such as age or batch", several),
        ("--groups", "the cell types (default: your names, else the clusters)", {}),
    ):
        parser.add_argument(flag, metavar="COLUMN", help=text, **more)
    parser.add_argument(
        "--control",
        metavar="LEVEL",
        help="the condition that the others are set against (default: one that is called like a "
        "control, else the first)",
    )
    parser.add_argument(
        "--min-cells",
        default=10,
        type=int,
        metavar="N",
        help="a sample counts for a group's genes if it has this many of its cells (default: 10)",
    )
    parser.add_argument(
        "--genes",
        action=BooleanOptionalAction,
        default=True,
        help="test the genes, and not only the composition (default: on)",
    )
    parser.add_argument("--out", metavar="FOLDER", help="(default: RUN/compare-COLUMN)")
    add_settings(parser, execution=True)


def execute(args: Namespace) -> int:
    from cellsne.api import reopened
    from cellsne.results.comparison import Comparison
    from cellsne.store.manifest import REPORT
    from cellsne.study import compare_conditions, comparison_settings

    sample, covariates = (
        [name for text in texts or () for name in text.split(",")]
        for texts in (args.sample, args.covariates)
    )
    design = args.by, sample, args.control, args.paired, covariates, args.groups
    settings = given_settings(args) | comparison_settings(*design, args.min_cells, args.genes)
    settings |= _processes(args.run, settings)
    with show_progress() as progress, reopened(args.run, settings, progress) as (run, driver):
        run, folder, written = compare_conditions(driver, run, args.out)
    _print_overview(Comparison(run))
    print()
    for path in (*(f"{folder.root}/{name}" for name in written), f"{run.path}/{REPORT}"):
        print(f"wrote {shown(path)}")
    return 0


def _processes(path: str, settings: dict[str, Any]) -> dict[str, int]:
    """PyDESeq2 holds the GIL, so groups are tested side by side only in worker processes."""
    from cellsne.api import open as open_run
    from cellsne.core.machine import usable_memory
    from cellsne.execution.budget import BASE

    if not settings["compare_genes"] or settings.keys() & {"workers", "scheduler", "memory"}:
        return {}
    workers = min(settings.get("threads") or usable_cores(), usable_memory() // (4 * BASE), 16)
    is_worth_it = workers > 1 and open_run(path).kept.genes >= _GENES_FOR_WORKERS
    return {"workers": workers, "threads": 1} if is_worth_it else {}


def _print_overview(comparison: "Comparison") -> None:
    from cellsne.results.comparison import LEVEL, overview

    for condition, rows in overview(comparison).groupby("condition", sort=False):
        width = max(rows["group"].str.len().max(), 5)
        print(f"\n{condition} against {comparison.control}; genes at padj < {LEVEL:g}")
        print(f"{'group':<{width}}  genes up    down  share of cells      padj")
        for _, row in rows.iterrows():
            is_tested = row["tested"] > 0
            up, down = (f"{row[way]:,.0f}" if is_tested else "-" for way in ("up", "down"))
            shares = f"{row[f'share_{comparison.control}']:6.1%} → {row[f'share_{condition}']:5.1%}"
            print(f"{row['group']:<{width}}{up:>10}{down:>8}{shares:>16}{row['padj']:>10.2g}")
