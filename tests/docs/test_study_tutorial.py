import re
import shlex

import anndata
import numpy as np
import pandas as pd
import pytest

import cellsne
from cellsne.analysis.known_genes import blood_markers
from cellsne.stages.columns import result_obs
from tests.support.runs import PROJECT


def test_the_tutorial_of_a_study_holds(shared_data, tmp_path, monkeypatch, cli):
    """On every cell, but only a tenth of the genes, which keeps it quick."""
    pytest.importorskip("pydeseq2")
    adata = anndata.read_h5ad(shared_data / "counts" / "kang_ifnb.h5ad")
    (tmp_path / "kang_donors.csv").symlink_to(shared_data / "studies" / "kang_donors.csv")
    markers = [gene for genes in blood_markers(adata.var_names).values() for gene in genes]
    # The variable genes carry the types, and the abundant ones a cell's depth.
    seen, mean = adata.X.getnnz(axis=0), np.ravel(adata.X.mean(axis=0))
    dispersion = np.ravel(adata.X.power(2).mean(axis=0)) / np.maximum(mean, 1e-9) - mean
    some = adata.var_names[np.r_[np.argsort(-seen)[:200], np.argsort(-dispersion)[:1200]]]
    adata = adata[:, adata.var_names.isin([*markers, *some, "ISG15", "IFI6"])].copy()
    monkeypatch.chdir(tmp_path)
    page = (PROJECT / "docs" / "conditions-tutorial.md").read_text(encoding="utf-8")
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad("kang_ifnb.h5ad")
        exec(re.search(r"```python\n(.*?)```", page, re.S)[1], {})
    for line in re.findall(r"(?m)^cellsne (.*)", page):
        quick = ["--min-genes", 50, "--n-iter", 50] if line.startswith("run") else []
        done = cli(*shlex.split(line), *quick)
        assert done.status == 0, done.err

    obs = result_obs(cellsne.open("study"))
    assert obs["sample"].nunique() == 16
    names = obs["cellsne_label"]
    commonest = pd.crosstab(adata.obs["seurat_annotations"], names).idxmax(axis=1)
    expected = {"NK": "NK", "CD8 T": "CD8 T", "B": "B", "CD14 Mono": "CD14 monocyte"}
    assert commonest[list(expected)].to_dict() == expected
    large = names.value_counts().loc[lambda sizes: sizes >= 500].index
    assert len(large) >= 5
    genes = pd.read_csv("study/compare-condition/genes.csv", index_col=["group", "gene"])
    rising = genes.loc[[(group, gene) for group in large for gene in ("ISG15", "IFI6")]]
    assert (rising["padj"] < 0.05).all()
    assert (rising["log2_fold_change"] > 2).all()
    shares = pd.read_csv("study/compare-condition/composition.csv", index_col="group").loc[large]
    assert (shares["share_STIM"] / shares["share_CTRL"]).between(0.5, 2).all()
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("cells.pdf", "genes.pdf"))
