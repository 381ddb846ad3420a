"""`cellsne export`: a run's result as .h5ad, .zarr or .csv."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the run's folder")
    parser.add_argument(
        "file",
        metavar="FILE",
        help="an .h5ad or .zarr for the whole result; a .csv for the map and the cells' columns",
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
    print(f"wrote {run.export(args.file, all_genes=args.all_genes, neighbors=args.neighbors)}")
    return 0
