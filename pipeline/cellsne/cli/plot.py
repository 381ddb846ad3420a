"""`cellsne plot`: a run's map, genes or comparison as a figure for a paper."""

import re
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import TYPE_CHECKING, Any

from cellsne.errors import InputError
from cellsne.settings.values import did_you_mean

if TYPE_CHECKING:
    from cellsne.plotting.colorings import Colorings
    from cellsne.plotting.panels import Style
    from cellsne.plotting.sheet import Chart

_FORMATS = ("png", "svg", "pdf")
_KINDS = ("map", "dotplot", "heatmap", "violin", "composition", "volcano")
_DPI = range(30, 1201)


def add_arguments(parser: ArgumentParser) -> None:
    parser.usage = "cellsne plot RUN [--kind KIND ...] [--color KEY ...] [--out FILE] [options]"
    parser.add_argument("run", nargs="?", metavar="RUN", help="the run's folder")
    for flag, metavar, text in (
        ("--kind", "KIND", f"{', '.join(_KINDS)}; several make one figure (default: map)"),
        ("--genes", "GENE", "the genes or scores of a chart (default: markers of each group)"),
        ("--sample", "COLUMN", "the samples of a composition (default: as last compared)"),
        ("--color", "KEY", "obs columns or genes, a panel each (default: as in map.png)"),
        ("--groups", "NAME", "show only these groups; on a map, the rest are grey"),
        ("--palette", "COLOR", "a colour for each group, NAME=COLOR pairs, or a name like tab20"),
        ("--vmin", "X", "the low end of the colour scale: a number, or a percentile such as p5"),
        ("--vmax", "X", "its high end, such as 3 or p99; give one, or one for each --color"),
    ):
        parser.add_argument(
            flag, nargs="+", action="extend", default=[], metavar=metavar, help=text
        )
    parser.add_argument(
        "--split-by", metavar="COLUMN", help="a panel for each group, with shared axes and colours"
    )
    parser.add_argument(
        "--group-by", metavar="COLUMN", help="a chart's groups (default: your names, else clusters)"
    )
    parser.add_argument("--by", metavar="COLUMN", help="the conditions of a composition")
    parser.add_argument(
        "--width", type=float, metavar="MM", help="the figure's width, with text of 7 points"
    )
    parser.add_argument(
        "--letters",
        action=BooleanOptionalAction,
        help="letter the panels (default: if there are several, and --kind or --width is given)",
    )
    parser.add_argument(
        "--basis", default="tsne", metavar="NAME", help="the layout: tsne (default), umap or pca"
    )
    parser.add_argument("--cmap", metavar="NAME", help="the colours of numbers")
    parser.add_argument("--ncols", type=int, metavar="N", help="panels in a row (default: up to 4)")
    parser.add_argument(
        "--out", metavar="FILE", help="a .png, .svg or .pdf (default: RUN/KIND-KEY.png)"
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
    if args.run is None:
        # In `--color CD3E my_run`, the flag has taken both words.
        if len(args.color) < 2:
            raise InputError("No RUN was given.", "Put the folder first: cellsne plot RUN ...")
        args.run = args.color.pop()
    kind = "png" if args.out is None else args.out.rpartition(".")[2].lower()
    if kind not in _FORMATS:
        raise InputError(f"{args.out} is no kind of figure.", "End it in .png, .svg or .pdf.")
    if args.dpi not in _DPI:
        raise InputError(f"--dpi is {args.dpi}.", f"Give {_DPI[0]} to {_DPI[-1]}.")

    kinds = [word for text in args.kind for word in text.lower().split(",")] or ["map"]
    for word in kinds:
        if word not in _KINDS:
            remedy = did_you_mean(word, _KINDS) or f"Give one of: {', '.join(_KINDS)}."
            raise InputError(f"--kind cannot be {word!r}.", remedy)

    from cellsne.api import open as open_run
    from cellsne.cli.run import shown
    from cellsne.plotting.colorings import Colorings
    from cellsne.plotting.palette import RAMP
    from cellsne.plotting.panels import Style
    from cellsne.plotting.picture import picture
    from cellsne.plotting.sheet import render_sheet
    from cellsne.store.storage import open_parent

    run = open_run(args.run)
    colorings = Colorings(run, args.basis)
    args.color, args.genes, args.sample = (
        [key for text in texts for key in ([text] if text in colorings.obs else text.split(","))]
        for texts in (args.color, args.genes, args.sample)
    )
    if "map" in kinds:
        args.color = args.color or args.genes * (len(kinds) == 1) or [colorings.default]
    else:
        args.genes = args.genes or args.color
    style = Style(
        labels=args.labels,
        cmap=args.cmap or RAMP,
        palette=_palette(args.palette),
        vmin=args.vmin or None,
        vmax=args.vmax or None,
        groups=args.groups,
    )
    options = {"format": kind, "dpi": args.dpi, "ncols": args.ncols}
    if not args.kind and args.width is None and not args.letters:
        figure = picture(colorings, args.color, style, args.split_by, **options)
    else:
        charts = [chart for each in kinds for chart in _charts(each, colorings, style, args)]
        figure = render_sheet(charts, width=args.width, letters=args.letters, **options)
    keys = args.color if "map" in kinds else args.genes
    if "map" in kinds and colorings.layout.key != "X_tsne":
        kinds[kinds.index("map")] = colorings.layout.name.lower()
    stem = "-".join([*kinds, *keys, *(["by", args.split_by] if args.split_by else [])])
    stem = re.sub(r"[^\w.+-]", "_", stem)[:104]
    file = args.out or f"{shown(run.path)}/{stem}.png"
    storage, name = open_parent(file)
    storage.write(name, [figure])
    print(f"wrote {file}")
    return 0


def _charts(kind: str, colorings: "Colorings", style: "Style", args: Namespace) -> "list[Chart]":
    from cellsne.plotting import conditions, expression, maps
    from cellsne.plotting.cells import Cells
    from cellsne.results.comparison import Comparison

    given = Cells.of_run(colorings), args.genes, args.group_by, args.groups, args.split_by
    match kind:
        case "map":
            return maps.charts_of_run(colorings, args.color, style, args.split_by)
        case "dotplot":
            return expression.dotplot(*given, args.cmap)
        case "heatmap":
            return expression.heatmap(*given, args.cmap)
        case "violin":
            return expression.violins(*given)
        case "volcano":
            return conditions.volcanoes(Comparison(colorings.run).genes, args.groups, args.genes)
    if args.by or args.sample or args.group_by not in (None, colorings.run.settings.compare_groups):
        shares = conditions.shares_of(given[0], args.by, args.sample, args.group_by)
        return conditions.composition(shares, args.groups)
    return conditions.tested_composition(Comparison(colorings.run), args.groups)


def _palette(words: list[str]) -> Any:
    if words and all("=" in word for word in words):
        return dict(word.rsplit("=", 1) for word in words)
    colors = [color for word in words for color in word.split(",")]
    return colors[0] if len(colors) == 1 else colors or None
