"""Scanpy's clustering tutorial, with its heavy calls changed to cellsne's."""

import anndata
import numpy as np
import pytest
from matplotlib import pyplot

import cellsne
from tests.support.counts import correlations
from tests.support.scanpy_calls import assert_same_markers, modularity

sc = pytest.importorskip("scanpy")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
LEIDEN = {"flavor": "igraph", "n_iterations": 2}


def analyze(adata, batch_key):
    sc.pp.filter_cells(adata, min_genes=100)
    sc.pp.filter_genes(adata, min_cells=3)
    cellsne.pp.scrublet(adata, batch_key=batch_key)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    cellsne.pp.highly_variable_genes(adata, n_top_genes=2000, batch_key=batch_key)
    cellsne.pp.pca(adata)
    cellsne.pp.neighbors(adata)
    cellsne.tl.umap(adata)
    cellsne.tl.leiden(adata, **LEIDEN)
    cellsne.tl.rank_genes_groups(adata, groupby="leiden", method="wilcoxon")
    cellsne.tl.score_genes(adata, ["CD79A", "MS4A1", "CD79B"], score_name="B")


def assert_as_scanpy(adata, batch_key, groups):
    """Each of Scanpy's steps starts from what ours started from."""
    theirs = adata.copy()
    sc.pp.highly_variable_genes(theirs, n_top_genes=2000, batch_key=batch_key)
    assert adata.var["highly_variable"].equals(theirs.var["highly_variable"])
    sc.pp.pca(theirs)
    assert correlations(adata.obsm["X_pca"], theirs.obsm["X_pca"], 50).min() > 0.999
    sc.tl.leiden(theirs, **LEIDEN)
    graph = adata.obsp["connectivities"]
    assert modularity(graph, adata.obs["leiden"]) > modularity(graph, theirs.obs["leiden"]) - 0.01
    theirs.obs["leiden"] = adata.obs["leiden"]
    for tool, each in ((cellsne, adata), (sc, theirs)):
        tool.tl.rank_genes_groups(each, "leiden", groups=groups, method="wilcoxon", key_added="few")
    assert_same_markers(adata.uns["few"], theirs.uns["few"])


def draw_the_plots(adata):
    sc.pl.scrublet_score_distribution(adata, show=False)
    sc.pl.highly_variable_genes(adata, show=False)
    sc.pl.pca_variance_ratio(adata, n_pcs=50, log=True, show=False)
    sc.pl.pca_loadings(adata, show=False)
    sc.pl.pca(adata, color="doublet_score", annotate_var_explained=True, show=False)
    sc.pl.umap(adata, color=["leiden", "predicted_doublet", "B", "NKG7"], show=False)
    sc.pl.rank_genes_groups(adata, groups=["0"], show=False)
    sc.tl.filter_rank_genes_groups(adata, key="few")
    return sc.pl.rank_genes_groups_dotplot(adata, standard_scale="var", n_genes=2, show=False)


def test_pbmc3k_gives_scanpys_results_and_all_its_plots(shared_data, tmp_path):
    adata = anndata.read_h5ad(shared_data / "counts" / "pbmc3k.h5ad")
    analyze(adata, None)
    adata.write_h5ad(tmp_path / "result.h5ad")
    adata = anndata.read_h5ad(tmp_path / "result.h5ad")
    assert_as_scanpy(adata, None, ["0", "5"])
    axes = draw_the_plots(adata)
    drawn = {label.get_text() for label in axes["mainplot_ax"].get_xticklabels()}
    assert drawn >= set(adata.uns["rank_genes_groups"]["names"][0])
    b_cells = adata.obs.groupby("leiden", observed=True)["B"].mean().idxmax()
    assert "CD79A" in list(sc.get.rank_genes_groups_df(adata, group=b_cells)["names"][:5])
    assert np.isfinite(adata.obsm["X_umap"]).all()
    pyplot.close("all")
