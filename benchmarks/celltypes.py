"""Clusters, markers and doublets: their quality beside Scanpy's, and their speed beside peers'.

python -m benchmarks.celltypes clusters markers doublets
python -m benchmarks.celltypes race --peers benchmarks/work/peers/bin/python
"""

import argparse
import random
import re
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import anndata
import igraph
import numpy as np
import scanpy as sc
from scipy import sparse
from sklearn.metrics import adjusted_mutual_info_score, roc_auc_score

import cellsne
from benchmarks.batches import kang, mixology, plates
from benchmarks.measure import SHARED_DATA, THREADS, WORK, atlas, measure, print_table
from cellsne.analysis.leiden import leiden
from cellsne.analysis.scanpy_graph import connectivities
from cellsne.core.sparse import Csr
from cellsne.core.thread_team import ThreadTeam

LEIDEN_PEERS = ("igraph", "crest-sc", "graspologic-native", "networkit", "scikit-network")
MARKER_PEERS = ("illico", "crest-sc")
SEEDS = 10


def labeled(file: str, column: str, cells: int | None = None) -> anndata.AnnData:
    adata = anndata.read_h5ad(SHARED_DATA / "counts" / file)
    if cells:
        adata = adata[np.sort(np.random.default_rng(0).choice(adata.n_obs, cells, replace=False))]
    obs = adata.obs[[column]].set_axis(["type"], axis=1)
    return anndata.AnnData(sparse.csr_matrix(adata.X, dtype=np.float32), obs, adata.var[[]])


def count_sets() -> Iterator[tuple[str, anndata.AnnData]]:
    yield "PBMC 3k", labeled("pbmc3k.h5ad", "celltype")
    yield "Worm", labeled("packer_worm_embryo.h5ad", "cell.type")
    yield "Mixology, 3 lines", mixology(SHARED_DATA)
    yield "Mixology, 5 lines", plates(SHARED_DATA, [f"celseq2_5cl_p{n}" for n in (1, 2, 3)])
    yield "Kang", kang(SHARED_DATA)


def all_sets() -> Iterator[tuple[str, anndata.AnnData, dict]]:
    yield from ((name, adata, {}) for name, adata in count_sets())
    sample = labeled("cytometry_multicenter.h5ad", "label", 30_000)
    yield "Cytometry, 30,000", sample, {"transform": "arcsinh"}


def result(adata: anndata.AnnData, name: str, **settings) -> cellsne.Run:
    return cellsne.run(adata, WORK / f"celltypes-{re.sub(r'[^A-Za-z0-9]', '', name)}", **settings)


def modularity(graph: sparse.csr_matrix, labels: np.ndarray, resolution: float = 1) -> float:
    upper = sparse.triu(graph).tocoo()
    oracle = igraph.Graph(graph.shape[0], np.c_[upper.row, upper.col])
    codes = np.unique(labels, return_inverse=True)[1]
    return oracle.modularity(codes.tolist(), upper.data.tolist(), resolution)


def graph_of(run: cellsne.Run) -> sparse.csr_matrix:
    """In the order in which the run clusters it."""
    order = run["neighbors"].order.cell
    return connectivities(*run["neighbors"].nearest(14))[order][:, order]


def our_leiden(run: cellsne.Run, resolution: float, seed: int) -> np.ndarray:
    with ThreadTeam(THREADS) as team:
        found = leiden(Csr.of(graph_of(run)), resolution, seed, team).of_nodes
    return found[np.argsort(run["neighbors"].order.cell)]


def scanpy_leiden(adata: anndata.AnnData, resolution: float, seed: int) -> np.ndarray:
    random.seed(seed)
    sc.tl.leiden(adata, resolution, flavor="igraph", n_iterations=2, random_state=seed)
    return adata.obs["leiden"].to_numpy()


def cluster_rows() -> Iterator[list]:
    corrected = "Kang, corrected", kang(SHARED_DATA), {"batch_key": "batch"}
    for name, adata, settings in [*all_sets(), corrected]:
        classic = {"cluster_method": "map", "schedule": "classic", "until": "quality"}
        of_map = result(adata, name, **settings, **classic)["quality"].cells.cluster
        run = result(adata, name, **settings, until="clusters")
        theirs = anndata.AnnData(np.concatenate([block.x for block in run.representation]))
        sc.pp.neighbors(theirs, use_rep="X", transformer="sklearn")
        types, [resolution] = (
            adata.obs["type"][run["filter"].cell_mask()],
            run["clusters"].resolutions,
        )
        graph, scores = theirs.obsp["connectivities"], []
        for seed in range(SEEDS):
            ours = our_leiden(run, resolution, seed)
            same, usual = (scanpy_leiden(theirs, value, seed) for value in (resolution, 1))
            scores.append(
                [
                    *(modularity(graph, each, resolution) for each in (ours, same)),
                    *(adjusted_mutual_info_score(types, each) for each in (ours, same, usual)),
                ]
            )
        spread = np.std(scores, axis=0, ddof=1)[3]
        means = np.mean(scores, axis=0)
        yield [name, f"{resolution:g}", *means, adjusted_mutual_info_score(types, of_map), spread]


def marker_rows() -> Iterator[list]:
    for name, adata, settings in all_sets():
        found = result(adata, name, **settings, until="markers").to_anndata()
        sc.tl.rank_genes_groups(found, "cellsne_cluster", method="wilcoxon", key_added="theirs")
        ours, theirs = (
            sc.get.rank_genes_groups_df(found, None, key=key)
            for key in ("rank_genes_groups", "theirs")
        )
        best = ours.groupby("group", observed=True).cumcount() < 100
        alike = np.mean((ours["names"] == theirs["names"])[best])
        both = ours.merge(theirs, on=["group", "names"])
        gaps = (
            abs(both[f"{column}_x"] - both[f"{column}_y"]).max()
            for column in ("scores", "pvals_adj")
        )
        yield [name, *(f"{gap:.0e}" for gap in gaps), alike]


def doublet_rows() -> Iterator[list]:
    """Of up to 3,000 cells of one batch, with sums of random pairs added as 8% more."""
    for name, adata in count_sets():
        if "batch" in adata.obs:
            adata = adata[adata.obs["batch"] == adata.obs["batch"].iloc[0]]
        x = adata.X[:3000]
        x = x[x.getnnz(axis=1) >= 200]
        first, second = np.random.default_rng(0).integers(
            x.shape[0], size=(2, x.shape[0] * 8 // 100)
        )
        planted = anndata.AnnData(sparse.vstack([x, x[first] + x[second]], "csr"))
        with tempfile.TemporaryDirectory(dir=WORK) as out:
            ours = cellsne.run(planted, out, doublets="flag", until="doublets")["doublets"]
            scores = ours.calls.score
        sc.pp.scrublet(planted, threshold=0.25, use_approx_neighbors=False)
        is_planted = np.arange(planted.n_obs) >= x.shape[0]
        areas = (roc_auc_score(is_planted, each) for each in (scores, planted.obs["doublet_score"]))
        yield [name, len(first), *areas]


def race(peers: Path, cells: int) -> None:
    def peer(*arguments: object) -> tuple[float, int]:
        script = Path(__file__).with_name("celltype_peers.py")
        ran = measure([peers, script, *arguments], env={"RAYON_NUM_THREADS": str(THREADS)})
        return float(re.findall(r"(?m)^seconds (\S+)", ran.output)[0]), ran.peak_bytes

    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        options = {"threads": THREADS, "until": "markers"}
        cellsne.run(atlas(cells), f"{folder}/run", **options, resolution=2)
        run = cellsne.run(atlas(cells), f"{folder}/run", **options, resolution=1)
        graph, labels = graph_of(run), f"{folder}/labels.npy"
        sparse.save_npz(f"{folder}/graph.npz", graph, compressed=False)
        with ThreadTeam(THREADS) as team:
            began = time.perf_counter()
            found = leiden(Csr.of(graph), 1, 0, team).of_nodes
            ours = time.perf_counter() - began

        def leiden_rows() -> Iterator[list]:
            yield ["cellsne", ours, None, modularity(graph, found)]
            for tool in LEIDEN_PEERS:
                seconds = peer("leiden", tool, f"{folder}/graph.npz", labels)[0]
                yield [tool, seconds, f"{seconds / ours:.1f}", modularity(graph, np.load(labels))]

        header = ["Tool", "Seconds", "× cellsne's"]
        print_table(f"Leiden, {cells:,} cells", [*header, "Modularity"], leiden_rows())
        groups, cost = np.full(cells, -1), run.costs["markers"]
        groups[run["filter"].cell_mask()] = run["clusters"].partitions[0].cluster
        np.save(labels, groups)

        def test_rows() -> Iterator[list]:
            yield ["cellsne", cost.seconds, None, cost.memory >> 20]
            for tool in MARKER_PEERS:
                seconds, peak = peer("markers", tool, atlas(cells), labels)
                yield [tool, seconds, f"{seconds / cost.seconds:.1f}", peak >> 20]

        print_table(f"Markers, {cells:,} cells", [*header, "Peak MiB"], test_rows())


TABLES = {
    "clusters": (
        [
            "Resolution",
            "Modularity",
            "Scanpy's",
            "AMI",
            "Scanpy's",
            "Scanpy's at 1",
            "The map's",
            "Deviation of Scanpy's",
        ],
        cluster_rows,
    ),
    "markers": (["Largest gap in a score", "in an adjusted p", "Same rank, of 100"], marker_rows),
    "doublets": (["Planted", "AUROC", "Scanpy's"], doublet_rows),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=[*TABLES, "race"])
    parser.add_argument("--peers", type=Path, default=WORK / "peers/bin/python")
    parser.add_argument("--cells", type=int, default=100_000, help="of the race")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    WORK.mkdir(parents=True, exist_ok=True)
    for part in given.parts:
        if part == "race":
            race(given.peers, given.cells)
        else:
            header, rows = TABLES[part]
            print_table(part.capitalize(), ["Set", *header], rows())


if __name__ == "__main__":
    main()
