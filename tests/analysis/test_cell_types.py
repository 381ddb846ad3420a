import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import roc_auc_score

import cellsne
from cellsne.errors import InputError
from tests.support.counts import counts


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, adata = tmp_path_factory.mktemp("types"), counts(2200, 500)
    adata.obs["batch"] = np.random.default_rng(0).choice(["x", "y"], adata.n_obs)
    adata.write_h5ad(folder / "in.h5ad")
    return cellsne.run(folder / "in.h5ad", folder / "run", resolution=[0.5, 2], markers_by="batch")


def test_markers_match_scanpy_on_the_results_raw(run):
    sc = pytest.importorskip("scanpy")
    adata = anndata.read_h5ad(f"{run.path}/result.h5ad")
    sc.tl.rank_genes_groups(adata, "batch", method="wilcoxon", pts=True, key_added="theirs")
    ours, theirs = (
        sc.get.rank_genes_groups_df(adata, None, key=key).set_index(["group", "names"]).sort_index()
        for key in ("rank_genes_groups", "theirs")
    )
    table = run.markers().set_index(["group", "names"]).sort_index()
    for each, columns in ((ours, theirs.columns[:4]), (table, theirs.columns)):
        pd.testing.assert_frame_equal(
            each[columns].reset_index(drop=True),
            theirs[columns].reset_index(drop=True),
            atol=1e-4,
            check_dtype=False,
        )
        assert each.index.tolist() == theirs.index.tolist()
    assert adata.obs.groupby("cellsne_cluster", observed=True)["kind"].nunique().tolist() == [1] * 3
    assert "batch" not in adata.uns["cellsne"]["quality"]["diagnoses"]


def test_zarr_export_keeps_markers_and_raw(run, tmp_path):
    stored, held = anndata.read_zarr(run.export(tmp_path / "x.zarr")), run.to_anndata()
    names = [list(each.uns["rank_genes_groups"]["names"]["x"]) for each in (stored, held)]
    assert names[0] == names[1]
    assert (stored.raw.X != held.raw.X).nnz == 0


def test_a_subset_of_a_run_equals_a_run_of_those_cells(run, tmp_path):
    zoom = cellsne.run(run.path, tmp_path / "a", subset=["cellsne_cluster!=1"], until="pca")
    cells = run.to_anndata().obs.query("cellsne_cluster != '1'").index
    alone = cellsne.run(counts(2200, 500)[cells].copy(), tmp_path / "b", until="pca")
    np.testing.assert_allclose(*(r.to_anndata().obsm["X_pca"] for r in (zoom, alone)), atol=1e-3)
    with pytest.raises(InputError, match='no cell has "z"'):
        cellsne.run(run.inputs, tmp_path / "c", subset="kind=z")


def test_regression_matches_dense_least_squares(tmp_path):
    settings = {"regress_out": ["total_counts", "kind"], "exclude_genes": "gene1*", "until": "pca"}
    adata = cellsne.run(counts(), tmp_path, **settings).to_anndata()
    assert not adata.var_names.str.startswith("gene1").any()
    design = np.c_[pd.get_dummies(adata.obs["kind"]), adata.obs["total_counts"]].astype(float)
    x = adata.X.toarray()
    u, s, _ = np.linalg.svd(x - design @ np.linalg.lstsq(design, x)[0], full_matrices=False)
    np.testing.assert_allclose(abs(adata.obsm["X_pca"][:, :3]), abs(u * s)[:, :3], atol=0.02)


def test_planted_doublets_score_as_in_scanpy(shared_data, tmp_path):
    sc = pytest.importorskip("scanpy")
    real = anndata.read_h5ad(shared_data / "counts" / "pbmc3k.h5ad")
    x, pairs = sparse.csr_matrix(real.X), np.random.default_rng(1).integers(2700, size=(2, 200))
    adata = anndata.AnnData(sparse.vstack([x, x[pairs[0]] + x[pairs[1]]]).astype("f4").tocsr())
    ours = cellsne.run(adata, tmp_path, doublets="flag", until="pca").to_anndata().obs
    sc.pp.scrublet(adata, threshold=0.25, use_approx_neighbors=False)
    planted = np.arange(adata.n_obs) >= 2700
    areas = [roc_auc_score(planted, obs["doublet_score"]) for obs in (ours, adata.obs)]
    assert areas[0] > areas[1] - 0.01
    assert ours["predicted_doublet"][planted].mean() > 0.3
    print("AUROC", areas, ours["predicted_doublet"].groupby(planted).mean().tolist())


def test_several_batch_keys_are_each_corrected(tmp_path):
    adata = counts(600)
    adata.obs["a"], adata.obs["b"] = np.random.default_rng(0).integers(2, size=(2, 600))
    x = adata.X.toarray()
    x[adata.obs["a"] == 1, :30] *= 2
    x[adata.obs["b"] == 1, 30:60] *= 2
    adata.X = sparse.csr_matrix(x)
    result = cellsne.run(adata, tmp_path, batch_key=["a", "b"], until="harmony").to_anndata()
    for key in "ab":
        before, after = (
            np.linalg.norm(pd.DataFrame(rows).groupby(result.obs[key].values).mean().diff().iloc[1])
            for rows in (result.obsm["X_pca"], result.obsm["X_pca_harmony"])
        )
        assert after < before / 2
