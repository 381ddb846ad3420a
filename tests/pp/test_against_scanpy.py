import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors, kneighbors_graph

import cellsne
from cellsne import CellsneWarning, InputError, pp
from tests.support.counts import as_anndata, preprocess
from tests.support.scanpy_calls import logged, sparse_counts

sc = pytest.importorskip("scanpy")
COUNTS = {"layer": "counts", "n_top_genes": 40}


@pytest.mark.parametrize("batch_key", [None, "batch"])
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"min_disp": -0.2, "max_disp": 2, "min_mean": 0.1, "max_mean": 1.5, "n_bins": 7},
        {"n_top_genes": 40},
        {"flavor": "cell_ranger"},
        {"flavor": "cell_ranger", "n_top_genes": 40},
        {"flavor": "seurat_v3", **COUNTS},
        {"flavor": "seurat_v3_paper", "span": 0.6, **COUNTS},
    ],
    ids=str,
)
def test_variable_genes_are_scanpys(given, batch_key):
    ours, theirs = logged(), logged()
    pp.highly_variable_genes(ours, batch_key=batch_key, **given)
    sc.pp.highly_variable_genes(theirs, batch_key=batch_key, **given)
    assert 10 < ours.var["highly_variable"].sum() < 200
    pd.testing.assert_frame_equal(ours.var, theirs.var, check_like=True, rtol=1e-4, atol=1e-4)
    assert ours.uns["hvg"] == theirs.uns["hvg"]


def test_variable_genes_heed_the_base_and_can_be_returned_or_kept_alone():
    ours = logged()
    ours.X.data /= np.log(2)
    ours.uns["log1p"] = {"base": 2}
    table = pp.highly_variable_genes(ours, n_top_genes=30, inplace=False, subset=True)
    assert ours.var.empty and "hvg" not in ours.uns
    theirs = sc.pp.highly_variable_genes(ours, n_top_genes=30, inplace=False, subset=True)
    pd.testing.assert_frame_equal(table, theirs[table.columns], check_dtype=False, rtol=1e-4)
    pp.highly_variable_genes(ours, n_top_genes=30, subset=True)
    assert ours.var_names.equals(table.index) and ours.X.shape == (400, 30)


def test_variable_genes_notice_the_wrong_values_and_pass_over_a_tiny_batch():
    adata = logged()
    with pytest.warns(CellsneWarning, match="expects raw counts"):
        pp.highly_variable_genes(adata, flavor="seurat_v3")
    adata.layers["counts"].data[0] = 500
    with pytest.raises(InputError, match="needs logged values"):
        pp.highly_variable_genes(adata, layer="counts")
    adata.obs["batch"] = ["lone", *adata.obs["batch"][1:]]
    with pytest.warns(CellsneWarning, match="1 of the batches"):
        found = pp.highly_variable_genes(adata, batch_key="batch", inplace=False)
    assert found.equals(pp.highly_variable_genes(adata[1:], batch_key="batch", inplace=False))


@pytest.mark.parametrize(
    "given",
    [{}, {"mask_var": None}, {"layer": "counts", "key_added": "mine", "svd_solver": "arpack"}],
    ids=str,
)
def test_components_are_scanpys(given):
    adata = logged()
    adata.var["highly_variable"] = np.arange(300) % 3 == 0
    ours, theirs = (tool.pp.pca(adata, 10, copy=True, **given) for tool in (cellsne, sc))
    assert not adata.obsm
    for slot in ("obsm", "varm"):
        [(key, expected)] = getattr(theirs, slot).items()
        np.testing.assert_allclose(getattr(ours, slot)[key], expected, atol=2e-3 * expected.max())
    [(key, expected)] = theirs.uns.items()
    assert ours.uns[key]["params"] == expected["params"]
    for name in ("variance", "variance_ratio"):
        np.testing.assert_allclose(ours.uns[key][name], expected[name], rtol=1e-4)


def test_components_of_a_plain_scaled_matrix_are_scanpys():
    x = np.random.default_rng(0).normal(size=(80, 12)) * np.arange(1, 13)
    found = pp.pca(x.tolist(), return_info=True)
    for ours, theirs in zip(found, sc.pp.pca(x, return_info=True), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
def test_neighbours_are_those_of_brute_force_under_scanpys_keys(metric):
    adata = logged()
    pp.pca(adata)
    pp.neighbors(adata, 10, 20, metric=metric, key_added="mine")
    expected = kneighbors_graph(adata.obsm["X_pca"][:, :20], 9, mode="distance", metric=metric)
    assert abs(adata.obsp["mine_distances"] - expected).max() < 1e-4
    assert adata.uns["mine"] == {
        "connectivities_key": "mine_connectivities",
        "distances_key": "mine_distances",
        "params": {
            "n_neighbors": 10,
            "method": "umap",
            "random_state": 0,
            "metric": metric,
            "n_pcs": 20,
        },
    }
    weights = adata.obsp["mine_connectivities"]
    assert (weights != weights.T).nnz == 0
    assert ((weights > 0) != (expected + expected.T > 0)).nnz == 0


def test_neighbours_of_sparse_genes_are_found_without_a_dense_copy(monkeypatch):
    adata = logged(100)
    expected = kneighbors_graph(adata.X.toarray(), 14, mode="distance")
    monkeypatch.setattr(adata.X.__class__, "toarray", refusing_wide(adata.X.__class__.toarray))
    pp.neighbors(adata, use_rep="X")
    assert abs(adata.obsp["distances"] - expected).max() < 1e-3


def refusing_wide(toarray):
    def guarded(matrix, *args, **keywords):
        assert matrix.shape[1] != 300
        return toarray(matrix, *args, **keywords)

    return guarded


def test_few_cells_get_fewer_neighbours():
    adata = as_anndata(np.random.default_rng(0).normal(size=(8, 3)))
    with pytest.warns(CellsneWarning, match="n_neighbors is 5"):
        pp.neighbors(adata)
    assert adata.obsp["distances"].nnz == 8 * 4


def test_harmony_mixes_batches_keeps_kinds_and_leaves_random_batches():
    def agreement(key, column):
        nearest = NearestNeighbors(n_neighbors=10).fit(adata.obsm[key]).kneighbors()[1]
        codes = adata.obs[column].cat.codes.to_numpy()
        return np.mean(codes[nearest] == codes[:, None])

    adata = logged()
    pp.pca(adata, 10)
    pp.harmony_integrate(adata, "batch")
    assert agreement("X_pca", "batch") > 0.9 and agreement("X_pca_harmony", "batch") < 0.65
    assert agreement("X_pca_harmony", "kind") > 0.99
    adata.obs["noise"] = np.random.default_rng(1).integers(3, size=400)
    pp.harmony_integrate(adata, ["noise"], "X_pca", "null")
    assert np.std(adata.obsm["null"] - adata.obsm["X_pca"]) < 0.1 * np.std(adata.obsm["X_pca"])


def with_doublets():
    adata = sparse_counts(600, 900)
    adata.obs["planted"] = planted = np.arange(600) % 20 == 0
    kind = adata.obs["kind"].to_numpy()
    mates = [i + np.flatnonzero(kind[i:] != kind[i])[0] for i in np.flatnonzero(planted)]
    pairs = sparse.csr_matrix((np.ones(30), (np.flatnonzero(planted), mates)), (600, 600))
    adata.X = (adata.X + pairs @ adata.X).astype(np.float32)
    return adata


@pytest.mark.parametrize("most_cells", [20_000, 200])
def test_scrublet_finds_planted_doublets_and_feeds_scanpys_plot(monkeypatch, most_cells):
    monkeypatch.setattr("cellsne.analysis.scrublet.MOST_CELLS", most_cells)
    adata = with_doublets()
    pp.scrublet(adata, batch_key="batch", sim_doublet_ratio=1.5, n_prin_comps=10, n_neighbors=8)
    assert roc_auc_score(adata.obs["planted"], adata.obs["doublet_score"]) > 0.9
    for name, own in adata.obs.groupby("batch", observed=True):
        entry = adata.uns["scrublet"]["batches"][name]
        assert own["predicted_doublet"].equals(own["doublet_score"] > entry["threshold"])
        kinds = own["kind"].to_numpy()[entry["doublet_parents"]]
        assert kinds.shape == (450, 2)
        assert roc_auc_score(kinds[:, 0] != kinds[:, 1], entry["doublet_scores_sim"]) > 0.85
    assert sc.pl.scrublet_score_distribution(adata, show=False).shape == (2, 2)


def test_scrublet_leaves_empty_cells_and_tiny_samples_unscored():
    adata = sparse_counts(200)
    adata.X = (sparse.diags(np.arange(200) > 0, dtype=np.float32) @ adata.X).tocsr()
    adata.obs["batch"] = np.arange(200) >= 190
    with pytest.warns(CellsneWarning, match="11 cells get no doublet score"):
        pp.scrublet(adata, batch_key="batch", threshold=0.1)
    assert np.flatnonzero(adata.obs["doublet_score"].notna()).tolist() == list(range(1, 190))
    assert adata.obs["predicted_doublet"].equals(adata.obs["doublet_score"] > 0.1)


def test_the_calls_give_the_bits_of_a_run(tmp_path):
    adata = with_doublets()
    given = {"min_genes": 1, "min_cells": 0, "batch_key": "batch"}
    run = preprocess(adata, gene_method="seurat_v3", n_genes=100, scale=False, **given)
    flagged = cellsne.run(adata, tmp_path / "run", doublets="flag", until="doublets", **given)
    pp.highly_variable_genes(adata, flavor="seurat_v3", n_top_genes=100, batch_key="batch")
    pp.scrublet(adata, batch_key="batch")
    calls = flagged["doublets"].calls
    np.testing.assert_array_equal(adata.obs["doublet_score"], calls.score)
    chosen = run["normalize"].gene_mask(run["filter"])
    np.testing.assert_array_equal(adata.var["highly_variable"], chosen)

    mapped = as_anndata(run["normalize"].matrix[0].to_csr().to_scipy(100), **adata.obs)
    pp.pca(mapped)
    pp.harmony_integrate(mapped, "batch")
    np.testing.assert_array_equal(mapped.obsm["X_pca"], run["pca"].representation[0].x)
    np.testing.assert_array_equal(mapped.obsm["X_pca_harmony"], run["harmony"].representation[0].x)
