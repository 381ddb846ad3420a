"""One tool on one input, in a process of its own. It prints the seconds that the work took.

python contestant.py TOOL INPUT OUTPUT.npy THREADS [DIMS]

Every tool keeps its defaults but for the thread count and the seed. It first runs on a small part
of the input, so that imports and compiling are not timed. Peers run in their own environment, so
this file imports nothing of the project's at its top.
"""

import sys
import tempfile
import time
from functools import partial

import numpy as np

# Enough that tools which choose their algorithm by size warm the one that is timed.
WARM_ROWS = {"tsne-h2pack": 12_000, "cellsne": 20_000, "cellsne-classic": 20_000}
WARM_ROWS |= {"cellsne-umap": 20_000, "umap-learn": 5000}
# Short work is the most disturbed by a shared machine, so it is timed as the median of three.
REPEATED_UNDER_SECONDS = 15


def umap_rows(tool: str, x: np.ndarray, threads: int) -> np.ndarray:
    """All at umap-learn's defaults. A peer gets no seed where that would cost it its threads."""
    epochs = 500 if len(x) <= 10_000 else 200
    if tool == "umap-learn":
        from umap import UMAP

        return UMAP(n_jobs=threads).fit_transform(x)
    if tool == "manifolds-rs-umap":
        import manifolds_rs

        manifolds_rs.set_num_threads(threads)
        return np.asarray(manifolds_rs.UMAP(min_dist=0.1, n_epochs=epochs).fit_transform(x))
    if tool == "brisc-umap":
        import brisc
        import polars as pl
        from scipy.sparse import csr_array

        cells = brisc.SingleCell(
            X=csr_array((len(x), 1), dtype=np.float32),
            obs=pl.DataFrame({"cell": np.arange(len(x)).astype(str)}),
            var=pl.DataFrame({"gene": ["none"]}),
            obsm={"pca": x},
            num_threads=threads,
        ).neighbors(QC_column=None, num_neighbors=14)
        options = {"num_iterations": epochs, "min_dist": 0.1, "hogwild": True}
        return cells.umap(QC_column=None, **options).obsm["umap"]
    import cellsne

    return cellsne.UMAP(n_jobs=threads).fit_transform(x)


def map_rows(tool: str, x: np.ndarray, threads: int, dims: int) -> np.ndarray:
    if "umap" in tool:
        return umap_rows(tool, x, threads)
    if tool == "scranpy":
        import scranpy

        return scranpy.run_tsne(x.T.astype(np.float64), num_threads=threads)
    if tool == "openTSNE":
        from openTSNE import TSNE

        return np.asarray(TSNE(dims, n_jobs=threads, random_state=0).fit(x))
    if tool == "manifolds-rs":
        import manifolds_rs

        # Its fastest repulsion.
        manifolds_rs.set_num_threads(threads)
        return np.asarray(manifolds_rs.TSNE(dims, approx="fft_3k", seed=0).fit_transform(x))
    if tool.startswith("cellsne"):
        import cellsne

        TSNE = partial(cellsne.TSNE, preset=tool.partition("-")[2] or "default")
    elif tool == "tsne-h2pack":
        from tsne_h2pack import TSNE
    elif tool == "scikit-learn-intelex":
        from sklearnex.manifold import TSNE
    else:
        from sklearn.manifold import TSNE
    return TSNE(n_components=dims, n_jobs=threads, random_state=0).fit_transform(x)


def scanpy_components(path: str):
    """The steps and settings of cellsne's defaults."""
    import scanpy as sc

    adata = sc.read_h5ad(path)
    adata.var["mt"] = adata.var_names.str.startswith("MT-")
    sc.pp.calculate_qc_metrics(adata, qc_vars=["mt"], percent_top=None, inplace=True)
    sc.pp.filter_cells(adata, min_genes=200)
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata, 50)
    return adata


def scanpy_cell_types(path: str) -> np.ndarray:
    """From counts to clusters and markers."""
    import scanpy as sc

    adata = scanpy_components(path)
    # Its default at the size that is timed, named so that the small input warms it too.
    sc.pp.neighbors(adata, transformer="pynndescent")
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    sc.tl.rank_genes_groups(adata, "leiden", method="wilcoxon", pts=True)
    return adata.obsm["X_pca"]


def components(tool: str, path: str, threads: int) -> np.ndarray:
    if tool == "scanpy-types":
        return scanpy_cell_types(path)
    if tool == "scanpy-pca":
        return scanpy_components(path).obsm["X_pca"]
    import cellsne
    from cellsne.core.records import join

    with tempfile.TemporaryDirectory() as out:
        return join(cellsne.run(path, out, until="pca", threads=threads).representation).x


def scanpy_whole(path: str, out: str, threads: int) -> None:
    """What `cellsne run` does, but for its measures and report. Timed from outside."""
    import scanpy as sc

    adata = scanpy_components(path)
    sc.tl.tsne(adata, n_jobs=threads)
    adata.write_h5ad(f"{out}.h5ad")
    sc.pl.tsne(adata, show=False).figure.savefig(f"{out}.png")


def brisc_whole(path: str, out: str, threads: int) -> None:
    """The workflow of brisc's README, with cellsne's filters and markers. Timed from outside."""
    from brisc import SingleCell

    limits = {"min_genes": 200, "max_mito_fraction": None, "nonzero_MALAT1": False}
    cells = SingleCell(path, num_threads=threads).qc(**limits, allow_float=True)
    cells = cells.hvg().normalize().pca().neighbors().shared_neighbors().cluster().pacmap()
    cells.find_markers("cluster")
    kept = cells.obs["passed_QC"].to_numpy()
    clusters = cells.obs["cluster"].to_physical().to_numpy()
    np.save(out, np.c_[cells.obsm["pacmap"], clusters][kept])


def main(tool: str, source: str, out: str, threads: str, extra: str = "2") -> None:
    """`extra` is the map's dimensions or, for a tool that reads counts, an input to warm on."""
    if tool == "scanpy-whole":
        return scanpy_whole(source, out, int(threads))
    if tool == "brisc-whole":
        return brisc_whole(source, out, int(threads))
    if tool in ("cellsne-pca", "scanpy-pca", "scanpy-types"):
        components(tool, extra, int(threads))
        work = partial(components, tool, source, int(threads))
    else:
        x = np.load(source)
        map_rows(tool, x[: WARM_ROWS.get(tool, 1500)], int(threads), int(extra))
        work = partial(map_rows, tool, x, int(threads), int(extra))
    times: list[float] = []
    while not times or (times[0] < REPEATED_UNDER_SECONDS and len(times) < 3):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    print(f"\nseconds={np.median(times)}")
    np.save(out, np.asarray(result, np.float32))


if __name__ == "__main__":
    main(*sys.argv[1:])
