import re
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import cellsne
from cellsne.engine.settings_file import read_settings
from tests.support.counts import preprocess, scores

ROOT = Path(__file__).parents[2]


def test_tutorial_finds_the_cell_types_of_pbmc3k(shared_data, tmp_path, monkeypatch):
    pytest.importorskip("scanpy")
    (tmp_path / "pbmc3k.h5ad").symlink_to(shared_data / "counts" / "pbmc3k.h5ad")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    page, names = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(code, names)
    obs = names["adata"].obs
    assert set(obs["name"]) == set(names["markers"].values())
    best = names["top"].groupby("group")["names"].agg(set)
    for gene, name in (("CD79A", "B"), ("S100A9", "CD14 monocyte"), ("GNLY", "NK")):
        assert gene in best[obs["cellsne_cluster"][obs["name"] == name].iloc[0]]
    [dendritic] = names["finer"].markers(top=20).query("names == 'FCER1A'")["group"]
    finer = names["finer"].to_anndata().obs["cellsne_cluster"]
    assert obs["celltype"][finer == dendritic].mode()[0] == "Dendritic"
    assert names["zoom"].to_anndata().obs_names.equals(obs.index[finer == "1"])
    assert obs["celltype"][finer == "1"].mode()[0] == "CD4 T"
    assert names["adata"].obs["leiden"].nunique() < 15
    assert adjusted_rand_score(obs["celltype"].cat.codes, obs["name"]) > 0.6
    assert (tmp_path / "clusters.png").stat().st_size > 10_000
    assert len(pd.read_csv(tmp_path / "pbmc.csv")) == len(obs) == 2638


@pytest.mark.parametrize(
    ("recipe", "name", "label"),
    [
        ("scanpy", "pbmc3k", "celltype"),
        ("seurat", "pbmc3k", "celltype"),
        ("batches", "pbmc3k", "celltype"),
        ("cytometry", "cytometry_multicenter", "label"),
    ],
)
def test_recipes_keep_known_types_together(shared_data, recipe, name, label):
    if recipe == "batches":
        pytest.importorskip("harmonypy")
    adata = anndata.read_h5ad(shared_data / "counts" / f"{name}.h5ad")
    adata = adata[:: 1 + adata.n_obs // 3000].copy()
    adata.obs["sample"] = np.arange(adata.n_obs) % 2
    if recipe == "batches":
        # The second sample has a tenth of the genes three times as high.
        is_raised = np.outer(adata.obs["sample"], np.arange(adata.n_vars) % 10 == 0) > 0
        adata.X = (adata.X + 2 * adata.X.multiply(is_raised)).tocsr().astype(np.float32)
    run = preprocess(adata, **read_settings(ROOT / "workflows" / "recipes" / f"{recipe}.toml"))
    labels = adata.obs[label].cat.codes.to_numpy()[run["filter"].cell_mask()]
    nearest = kneighbors_graph(scores(run), 1).indices
    assert np.mean(labels[nearest] == labels) > 0.6
    if recipe == "batches":
        sample = adata.obs["sample"].to_numpy()[run["filter"].cell_mask()]
        assert np.mean(sample[nearest] != sample) > 0.3


def test_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    attributes = vars(cellsne.TSNE(perplexity=2, n_iter=1).fit(np.eye(8)))
    public = [*cellsne.__all__, *(name for name in attributes if name.endswith("_"))]
    assert [name for name in public if not re.search(f"`{name}[`.]", page)] == []
