"""The matrices that are mapped, each made once and kept in the work folder."""

import gzip
import tempfile
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd

import cellsne
from benchmarks.measure import SHARED_DATA, WORK, atlas
from cellsne.core.records import join
from cellsne.stages.filter import USUAL_MIN_GENES

FASHION = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist
COUNT_SETS = {
    "pbmc3k": ["pbmc3k.h5ad"],
    "kang": ["kang_ifnb.h5ad"],
    "worm": ["packer_worm_embryo.h5ad"],
    "mixology": [f"mixology/sc_celseq2_5cl_p{plate}.count.csv.gz" for plate in (1, 2, 3)],
}
PANCREAS = "../studies/endocrinogenesis.h5ad"
LABELED = {
    "pbmc3k": ("pbmc3k.h5ad", "celltype"),
    "kang": ("kang_ifnb.h5ad", "seurat_annotations"),
    "pancreas": (PANCREAS, "clusters"),
    "cytometry": ("cytometry_multicenter.h5ad", "label"),
    "simulated": (None, "cell_type"),
}


def _components(*counts: Path) -> np.ndarray:
    with tempfile.TemporaryDirectory(dir=WORK) as out:
        return join(cellsne.run(list(counts), out, until="pca").representation).x


def _fashion() -> np.ndarray:
    files = (FASHION / f"{part}-images-idx3-ubyte.gz" for part in ("train", "t10k"))
    pixels = b"".join(gzip.decompress(file.read_bytes())[16:] for file in files)
    x = np.frombuffer(pixels, np.uint8).reshape(-1, 784).astype(np.float32)
    x -= x.mean(axis=0)
    return x @ np.linalg.eigh(x.T @ x)[1][:, :-51:-1].copy()


def _make(name: str) -> np.ndarray:
    kind, _, size = name.partition("-")
    if kind == "simulated":
        return _components(atlas(int(size)))
    if kind == "fashion":
        return _fashion()
    if kind == "far":
        rng = np.random.default_rng(0)
        return 10 * rng.normal(size=(24, 50))[labels(name)] + rng.normal(size=(int(size), 50))
    if kind == "cytometry":
        x = anndata.read_h5ad(SHARED_DATA / "counts" / "cytometry_multicenter.h5ad").to_df()
        return np.arcsinh(x.sample(int(size or len(x)), random_state=0).to_numpy() / 5)
    files = [PANCREAS] if name == "pancreas" else COUNT_SETS[name]
    return _components(*(SHARED_DATA / "counts" / file for file in files))


def matrix(name: str) -> Path:
    """fashion, a count set, cytometry, or simulated-, cytometry- or far-CELLS, as a .npy file."""
    WORK.mkdir(parents=True, exist_ok=True)
    path = WORK / f"{name}.npy"
    if not path.exists():
        np.save(path, np.ascontiguousarray(_make(name), np.float32))
    return path


def labels(name: str) -> np.ndarray | None:
    """The classes of the rows of `matrix(name)`, where the source has some for every row."""
    kind, _, size = name.partition("-")
    if kind == "fashion":
        files = (FASHION / f"{part}-labels-idx1-ubyte.gz" for part in ("train", "t10k"))
        return np.frombuffer(b"".join(gzip.decompress(f.read_bytes())[8:] for f in files), np.uint8)
    if kind == "far":
        return np.arange(int(size)) % 24
    if kind not in LABELED:
        return None
    file, column = LABELED[kind]
    path = SHARED_DATA / "counts" / file if file else atlas(int(size))
    obs = anndata.read_h5ad(path, backed="r").obs
    if kind == "cytometry":
        obs = obs.sample(int(size or len(obs)), random_state=0)
    if kind == "simulated":
        with h5py.File(path) as counts:
            obs = obs[np.diff(counts["X/indptr"]) >= USUAL_MIN_GENES]
    return obs[column].astype("category").cat.codes.to_numpy()


def drawn_components(cells: int) -> Path:
    """An .h5ad with 50 PCs in X, for more cells than there is room to simulate counts for.

    They are drawn from Gaussians fitted to a million simulated cells: one for each quarter of each
    type, by distance from the type's mean.
    """
    path = WORK / f"components-{cells}.h5ad"
    if path.exists():
        return path
    x, types = np.load(matrix("simulated-1000000")), labels("simulated-1000000")
    rng, drawn = np.random.default_rng(0), np.empty((cells, x.shape[1]), np.float32)
    parts = []
    for own in (np.flatnonzero(types == each) for each in np.unique(types)):
        distance = np.linalg.norm(x[own] - x[own].mean(axis=0), axis=1)
        parts += np.array_split(own[np.argsort(distance)], 4 if len(own) > 1000 else 1)
    part = rng.choice(len(parts), cells, p=[len(own) / len(x) for own in parts])
    members = np.split(np.argsort(part), np.cumsum(np.bincount(part, minlength=len(parts))))
    for own, rows in zip(parts, members, strict=False):
        covariance = np.cov(x[own].T, bias=True) + 1e-3 * np.eye(x.shape[1])
        noise = rng.standard_normal((len(rows), x.shape[1]), np.float32)
        drawn[rows] = x[own].mean(axis=0) + noise @ np.linalg.cholesky(covariance).T.astype("f4")
    kinds = np.array([types[own[0]] for own in parts])[part]
    names = pd.Index([f"cell{cell}" for cell in range(cells)], dtype=object)
    obs = pd.DataFrame({"cell_type": pd.Categorical(kinds)}, index=names)
    anndata.AnnData(drawn, obs).write_h5ad(path)
    return path
