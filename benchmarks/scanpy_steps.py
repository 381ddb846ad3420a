"""Scanpy's heavy steps against cellsne's, as the same calls on an AnnData in memory.

    python benchmarks/scanpy_steps.py [--tools cellsne] [--steps pca umap] [--counts FILE.h5ad]

Each step runs in a fresh process: once on a few cells, so that compiling is not timed, and then on
all. It starts from what the same tool's earlier steps left. Results are kept, so the steps can be
measured one at a time; the table is printed once all are there.
"""

import argparse
import json
import sys
import time
from importlib import import_module
from pathlib import Path

import anndata
import h5py
import numpy as np
from measure import GIB, WORK, atlas, measure, print_table

TOOLS = ("scanpy", "cellsne")
STEPS = {
    "pca": lambda tool, adata: tool.pp.pca(adata),
    "neighbors": lambda tool, adata: tool.pp.neighbors(adata),
    # Scanpy's fastest form, which its tutorial uses.
    "leiden": lambda tool, adata: tool.tl.leiden(adata, flavor="igraph", n_iterations=2),
    "umap": lambda tool, adata: tool.tl.umap(adata),
    # Of every second gene, since Scanpy takes minutes over all of them.
    "markers": lambda tool, adata: tool.tl.rank_genes_groups(
        adata, "leiden", method="wilcoxon", mask_var=np.arange(adata.n_vars) % 2 == 0
    ),
}
# Enough for each tool to take its approximate search, as it does on all the cells.
WARM_UP_CELLS = {"scanpy": 8200, "cellsne": 17_000}
PROBES = 2000


def prepare(folder: Path, counts: Path | None, cells: int) -> None:
    import scanpy

    with h5py.File(counts or atlas(cells)) as file:
        adata = anndata.AnnData(anndata.io.sparse_dataset(file["X"])[:cells].astype(np.float32))
    scanpy.pp.normalize_total(adata, target_sum=1e4)
    scanpy.pp.log1p(adata)
    scanpy.pp.highly_variable_genes(adata, n_top_genes=2000)
    folder.mkdir(parents=True, exist_ok=True)
    adata.write_h5ad(folder / "logged.h5ad")


def mend_pynndescent() -> None:
    """Its release 0.8 returns a sparse array, where Scanpy 1.11 needs a sparse matrix."""
    from pynndescent import PyNNDescentTransformer
    from scipy.sparse import csr_matrix

    search = PyNNDescentTransformer.fit_transform
    PyNNDescentTransformer.fit_transform = lambda *args: csr_matrix(search(*args))


def run_step(folder: Path, name: str, step: str) -> None:
    tool, adata = import_module(name), anndata.read_h5ad(folder / "logged.h5ad")
    if step != "pca":
        x, adata = adata.X, anndata.read_h5ad(folder / f"{name}.h5ad")
        adata.X = x
    if (name, step) == ("scanpy", "neighbors"):
        mend_pynndescent()
    few = adata[: WARM_UP_CELLS[name] if step == "neighbors" else 600].copy()
    if step == "markers":
        few.obs["leiden"] = np.resize(["0", "1"], few.n_obs)
    STEPS[step](tool, few)
    del few
    began = time.perf_counter()
    STEPS[step](tool, adata)
    print(f"\n{time.perf_counter() - began}")
    adata.X = None
    adata.write_h5ad(folder / f"{name}.h5ad")


def qualities(adata: anndata.AnnData) -> dict[str, str]:
    from sklearn.neighbors import NearestNeighbors

    probes = np.random.default_rng(0).choice(adata.n_obs, PROBES, replace=False)

    def nearest(key: str) -> np.ndarray:
        x = adata.obsm[key]
        return NearestNeighbors().fit(x).kneighbors(x[probes], 15, return_distance=False)[:, 1:]

    def share_found(found: list[np.ndarray]) -> float:
        return np.mean([np.isin(*pair).mean() for pair in zip(truth, found, strict=True)])

    truth, listed = nearest("X_pca"), [adata.obsp["distances"][cell].indices for cell in probes]
    edges, cluster = adata.obsp["connectivities"].tocoo(), adata.obs["leiden"].cat.codes.to_numpy()
    weights = edges.data / edges.data.sum(dtype=float)
    within = weights[cluster[edges.row] == cluster[edges.col]].sum()
    modularity = within - np.square(np.bincount(cluster[edges.row], weights)).sum()
    return {
        "pca": f"variance kept {adata.uns['pca']['variance_ratio'].sum():.4f}",
        "neighbors": f"recall {share_found(listed):.3f}",
        "leiden": f"modularity {modularity:.4f}",
        "umap": f"neighbours kept {share_found(list(nearest('X_umap'))):.4f}",
    }


def report(folder: Path, results: dict[str, list[float]]) -> None:
    quality = [qualities(anndata.read_h5ad(folder / f"{tool}.h5ad")) for tool in TOOLS]
    table = np.array([[results[f"{tool} {step}"] for tool in TOOLS] for step in STEPS])
    in_all = np.c_[table[..., 0].sum(axis=0), table[..., 1].max(axis=0)]
    rows = [
        [step, *each[:, 0], each[0, 0] / each[1, 0], *each[:, 1], *(q.get(step) for q in quality)]
        for step, each in zip([*STEPS, "all"], [*table, in_all], strict=True)
    ]
    header = ["Step", "Scanpy, s", "cellsne, s", "Ratio", "Scanpy, GiB", "cellsne, GiB", *TOOLS]
    print_table("In place of Scanpy's", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=100_000)
    parser.add_argument("--counts", type=Path, help="use its first cells, and simulate none")
    parser.add_argument("--tools", nargs="*", choices=TOOLS, default=TOOLS)
    parser.add_argument("--steps", nargs="*", choices=STEPS, default=list(STEPS))
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    folder = WORK / f"scanpy-steps-{args.cells}"
    if args.child:
        return run_step(folder, *args.child)
    if not (folder / "logged.h5ad").exists():
        prepare(folder, args.counts, args.cells)
    kept = folder / "results.json"
    results = json.loads(kept.read_text()) if kept.exists() else {}
    for tool in args.tools:
        for step in args.steps:
            child = measure(
                [sys.executable, __file__, "--cells", args.cells, "--child", tool, step]
            )
            results[f"{tool} {step}"] = [float(child.output.split()[-1]), child.peak_bytes / GIB]
            print(tool, step, results[f"{tool} {step}"], flush=True)
            kept.write_text(json.dumps(results))
    if len(results) == len(TOOLS) * len(STEPS):
        report(folder, results)


if __name__ == "__main__":
    main()
