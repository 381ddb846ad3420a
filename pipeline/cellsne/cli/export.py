"""`cellsne export`: a run's result as .h5ad, .zarr, .csv or a 10x folder."""

import json
from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the run's folder")
    parser.add_argument(
        "file",
        metavar="FILE",
        help="an .h5ad or .zarr for the whole result; a .csv for the map and the cells' columns",
    )
    parser.add_argument(
        "--format",
        choices=["10x"],
        help="make FILE a folder for R: raw counts in Cell Ranger's layout, the cells' columns, "
        "the layouts, and a script that loads them as a Seurat object",
    )
    parser.add_argument(
        "--all-genes",
        action="store_true",
        help='every gene of the input in X, and the raw counts as the layer "counts"',
    )
    parser.add_argument(
        "--neighbors",
        nargs="?",
        type=int,
        const=True,
        default=None,
        metavar="K",
        help="the graph of K neighbours (default: 15), ready for Scanpy's leiden and umap",
    )


def execute(args: Namespace) -> int:
    from cellsne.api import open as open_run

    run = open_run(args.run)
    path = run.export(
        args.file, format=args.format, all_genes=args.all_genes, neighbors=args.neighbors
    )
    print(f"wrote {path}")
    if args.format:
        # R reads a string as JSON writes it.
        script = json.dumps((path / "load.R").as_posix(), ensure_ascii=False)
        print(f"In R, with Seurat installed:\n  object <- source({script}, chdir = TRUE)$value")
    return 0
