"""Held-out cells placed on a map: accuracy and time beside openTSNE, and the parametric network.

python -m benchmarks.projection ../shared/data
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import anndata
import numpy as np
from sklearn.decomposition import PCA
from sklearn.neighbors import KNeighborsClassifier

import cellsne

LABELS = {
    "pbmc3k": "celltype",
    "kang_ifnb": "seurat_annotations",
    "packer_worm_embryo": "cell.type",
}
HELD_OUT = 0.25
NEIGHBORS = 15


class Split(NamedTuple):
    reference: np.ndarray
    reference_labels: np.ndarray
    queries: np.ndarray
    query_labels: np.ndarray

    def accuracy(self, reference: np.ndarray, queries: np.ndarray) -> float:
        """Of a neighbour classifier in the space of these two arrays."""
        classifier = KNeighborsClassifier(NEIGHBORS).fit(reference, self.reference_labels)
        return classifier.score(queries, self.query_labels)


def split(data: Path, name: str) -> Split:
    """The principal components of a default run, with a random quarter of the cells held out."""
    with tempfile.TemporaryDirectory() as folder:
        adata = cellsne.run(data / "counts" / f"{name}.h5ad", folder, until="pca").to_anndata()
    x, labels = adata.obsm["X_pca"], adata.obs[LABELS[name]].factorize()[0]
    queries, reference = np.split(
        np.random.default_rng(0).permutation(len(x)), [int(HELD_OUT * len(x))]
    )
    return Split(x[reference], labels[reference], x[queries], labels[queries])


def compare_placement(
    cells: Split, threads: int, preset: str = "default"
) -> dict[str, tuple[float, float]]:
    """Accuracy and seconds of each tool's `transform`, on one and the same map."""
    import openTSNE

    ours = cellsne.TSNE(n_jobs=threads, preset=preset).fit(cells.reference)
    affinities = openTSNE.affinity.PerplexityBasedNN(
        cells.reference, n_jobs=threads, random_state=0
    )
    theirs = openTSNE.TSNEEmbedding(ours.embedding_.astype(float), affinities, n_jobs=threads)
    results = {}
    # openTSNE shifts its map when it places cells, so each tool is scored on its own array.
    for name, model, positions in [
        ("cellsne", ours, ours.embedding_),
        ("openTSNE", theirs, theirs),
    ]:
        model.transform(cells.queries[:20])
        start = time.perf_counter()
        placed = model.transform(cells.queries)
        seconds = time.perf_counter() - start
        results[name] = cells.accuracy(np.asarray(positions), np.asarray(placed)), seconds
    return results


def score_network(cells: Split, model: cellsne.ParametricTSNE) -> dict[str, float]:
    placed, plane = model.transform(cells.queries), PCA(2, random_state=0).fit(cells.reference)
    flat = plane.inverse_transform(plane.transform(cells.queries))
    return {
        "accuracy on the PCs": cells.accuracy(cells.reference, cells.queries),
        "accuracy on the map": cells.accuracy(model.embedding_, placed),
        "squared error of two PCs": np.square(flat - cells.queries).mean(),
        "squared error of the decoder": np.square(
            model.inverse_transform(placed) - cells.queries
        ).mean(),
    }


def flagged_when_left_out(data: Path, cell_type: str) -> tuple[float, float]:
    """Shares flagged as far: of a PBMC type that the map lacks, and of other held-out cells."""
    adata = anndata.read_h5ad(data / "counts" / "pbmc3k.h5ad")
    is_novel = (adata.obs["celltype"] == cell_type).to_numpy()
    is_new = is_novel | (np.arange(adata.n_obs) % 3 == 0)
    with tempfile.TemporaryDirectory() as folder:
        run = cellsne.run(adata[~is_new].copy(), folder, until="embed")
        far = run.project(adata[is_new].copy()).obs["far_from_reference"]
    return far[is_novel[is_new]].mean(), far[~is_novel[is_new]].mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("--sets", nargs="+", choices=LABELS, default=list(LABELS))
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    for name in args.sets:
        cells = split(args.data, name)
        print(f"{name}: {len(cells.queries):,} cells on a map of {len(cells.reference):,}")
        placed = compare_placement(cells, args.threads)
        for tool, (accuracy, seconds) in placed.items():
            ratio = seconds / placed["cellsne"][1]
            print(f"  {tool:9} accuracy {accuracy:.3f} in {seconds:.3f} s ({ratio:.0f} ×)")
        model = cellsne.ParametricTSNE(n_jobs=args.threads).fit(cells.reference)
        for measure, value in score_network(cells, model).items():
            print(f"  network: {measure} {value:.3f}")
    for cell_type in ("Megakaryocytes", "NK", "B", "CD14 Monocytes"):
        novel, others = flagged_when_left_out(args.data, cell_type)
        print(f"without {cell_type}: flagged {novel:.0%} of them, and {others:.1%} of the others")


if __name__ == "__main__":
    main()
