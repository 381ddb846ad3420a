"""How well Harmony mixes batches and keeps cell types apart, beside harmonypy.

python -m benchmarks.batches ../shared/data

Both methods correct the same principal components.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import anndata
import harmonypy
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

import cellsne
from benchmarks.measure import print_table
from cellsne.core.records import join

NEIGHBORS = 30


class Score(NamedTuple):
    # Share of neighbours from another batch, over the share if each type's cells mixed at random.
    mixing: float
    # Share of neighbours of the cell's own type.
    purity: float


def kang(data: Path) -> anndata.AnnData:
    adata = anndata.read_h5ad(data / "counts" / "kang_ifnb.h5ad")
    obs = adata.obs[["stim", "seurat_annotations"]].set_axis(["batch", "type"], axis=1)
    return anndata.AnnData(adata.X.astype(np.float32), obs, adata.var[[]])


def mixology(data: Path) -> anndata.AnnData:
    """The two plates that hold the same three cell lines, one for each protocol."""
    return plates(data, ["celseq2", "dropseq"])


def plates(data: Path, names: list[str]) -> anndata.AnnData:
    found = {}
    for name in names:
        stem = data / "counts" / "mixology" / f"sc_{name}"
        table = pd.read_csv(f"{stem}.count.csv.gz", index_col=0).T
        lines = pd.read_csv(f"{stem}.metadata.csv.gz", index_col=0)["cell_line_demuxlet"]
        found[name] = anndata.AnnData(
            sparse.csr_matrix(table.to_numpy(np.float32)),
            pd.DataFrame({"type": lines[table.index]}),
            pd.DataFrame(index=table.columns),
        )
    return anndata.concat(found, label="batch", index_unique="-")


def score(x: np.ndarray, obs: pd.DataFrame) -> Score:
    near = NearestNeighbors(n_neighbors=NEIGHBORS).fit(x).kneighbors(return_distance=False)
    batch, kind = obs["batch"].factorize()[0], obs["type"].factorize()[0]
    shares = pd.crosstab(kind, batch, normalize="index").to_numpy()
    mixing = np.mean(batch[near] != batch[:, None]) / np.mean(1 - shares[kind, batch])
    return Score(mixing, np.mean(kind[near] == kind[:, None]))


def compare(data: Path, name: str) -> dict[str, Score]:
    adata = {"kang": kang, "mixology": mixology}[name](data)
    with tempfile.TemporaryDirectory() as folder:
        ours = cellsne.run(
            adata, folder, batch_key="batch", scale=False, until="harmony"
        ).to_anndata()
    sc.pp.filter_cells(adata, min_genes=200)
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, batch_key="batch")
    sc.pp.pca(adata, 50)
    theirs = harmonypy.run_harmony(adata.obsm["X_pca"], adata.obs, "batch", verbose=False).Z_corr
    return {
        "uncorrected": score(ours.obsm["X_pca"], ours.obs),
        "cellsne": score(ours.obsm["X_pca_harmony"], ours.obs),
        "Scanpy and harmonypy": score(theirs, adata.obs),
    }


def labelled(path: Path, batch: str, kind: str) -> anndata.AnnData:
    adata = anndata.read_h5ad(path)
    adata.obs = adata.obs[[batch, kind]].set_axis(["batch", "type"], axis=1)
    return adata[adata.obs["type"].notna()].copy()


def sets(data: Path) -> Iterator[tuple[str, anndata.AnnData, dict]]:
    """Each set's name, its cells, and the settings that it needs."""
    yield "Kang, by condition", (blood := kang(data)), {}
    samples = pd.read_csv(data / "studies/kang_donors.csv", index_col=0)["sample"]
    yield "Kang, 16 samples", anndata.AnnData(blood.X, blood.obs.assign(batch=samples)), {}
    yield "Mixology, 2 protocols", mixology(data), {}
    for name, file, batch, kind, given in [
        ("Cell lines, 3 sets", "studies/cell_lines_pcs", "dataset", "cell_type", {"use_rep": "X"}),
        ("PBMCs, 3 chemistries", "studies/pbmc_chemistries_lognorm", "donor", "cell_type", {}),
        (
            "Glioblastoma, 10 samples",
            "studies/glioblastoma",
            "sample_id",
            "condition",
            {"min_genes": 1},
        ),
        ("Worm embryo", "counts/packer_worm_embryo", "batch", "cell.type", {}),
    ]:
        yield name, labelled(data / f"{file}.h5ad", batch, kind), given
    naive = blood[(blood.obs["type"] == "CD4 Naive T") & (blood.obs["batch"] == "CTRL")][
        :860
    ].copy()
    naive.obs["batch"] = np.random.default_rng(0).permutation(naive.n_obs) % 17
    yield "Naive T cells, 17 random batches", naive, {}


def unchanged(before: np.ndarray, after: np.ndarray) -> float:
    old, new = (
        NearestNeighbors(n_neighbors=NEIGHBORS).fit(x).kneighbors()[1] for x in (before, after)
    )
    return (old[:, :, None] == new[:, None]).any(axis=2).mean()


def row(name: str, adata: anndata.AnnData, given: dict) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        run = cellsne.run(adata, folder, batch_key="batch", until="harmony", **given)
        x, ours = (join(run[stage].representation).x for stage in ("pca", "harmony"))
        obs = adata.obs[run.kept.cell_mask()].astype(str)
    theirs = harmonypy.run_harmony(x, obs, "batch", verbose=False, random_state=0).Z_corr
    measures = [(*score(each, obs), unchanged(x, each)) for each in (x, ours, theirs)]
    return [
        name,
        *(" / ".join(f"{value:.3f}" for value in own) for own in zip(*measures, strict=True)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of public data")
    rows = (row(*each) for each in sets(parser.parse_args().data))
    header = ["Set", "Mixing", "Own type", "Neighbours unchanged"]
    print_table("Uncorrected / cellsne / harmonypy", header, rows)


if __name__ == "__main__":
    main()
