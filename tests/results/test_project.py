import anndata as ad
import numpy as np
import pandas as pd
import pytest

import cellsne
from cellsne.cli.main import main
from tests.readers import writers
from tests.support.family import blobs


@pytest.fixture(scope="module")
def atlas(shared_data, tmp_path_factory):
    """A map of two thirds of pbmc3k that has no B cells, and the cells that it has not seen."""
    adata = ad.read_h5ad(shared_data / "counts/pbmc3k.h5ad")
    adata = adata[:, adata.X.getnnz(axis=0) > 10].copy()
    adata.obs["is_b"] = adata.obs["celltype"].str.startswith("B")
    unseen = (np.arange(adata.n_obs) % 3 == 0) | adata.obs["is_b"]
    run = cellsne.run(adata[~unseen].copy(), tmp_path_factory.mktemp("run"), until="embed")
    return run, adata[~unseen].copy(), adata[unseen].copy()


def project(run, adata, folder, *flags):
    adata.write_h5ad(folder / "new.h5ad")
    out = folder / "placed.h5ad"
    status = main(["project", run.path, str(folder / "new.h5ad"), "--out", str(out), *flags])
    return ad.read_h5ad(out) if status == 0 else status


def test_labels_transfer_with_a_confidence_and_an_unknown_type_lies_farther(atlas, tmp_path):
    run, _, unseen = atlas
    obs = project(run, unseen, tmp_path, "--label", "celltype").obs
    assert obs.index.equals(unseen.obs_names)
    known, novel = obs[~obs["is_b"]], obs[obs["is_b"]]
    right = known["predicted_celltype"].astype(str) == known["celltype"].astype(str)
    confidence = known["predicted_celltype_confidence"]
    assert right.mean() > 0.9
    assert confidence[right].mean() > confidence[~right].mean() + 0.15
    assert known["far_from_reference"].mean() < 0.03
    assert novel["reference_distance"].median() > known["reference_distance"].median()


def test_cells_of_a_foreign_kind_are_flagged(atlas):
    run, _, unseen = atlas
    foreign = unseen[:100].copy()
    foreign.X = foreign.X[:, np.random.default_rng(0).permutation(foreign.n_vars)]
    assert run.project(foreign).obs["far_from_reference"].mean() > 0.95


def test_reference_cells_get_their_own_places_in_any_format_and_gene_order(atlas, tmp_path):
    run, seen, _ = atlas
    mapped = run.to_anndata()
    query = mapped.obs_names[::-40]
    folder = writers.mtx(seen[query].copy()[:, ::-1].copy(), tmp_path / "m")
    assert main(["project", run.path, str(folder), "--out", str(tmp_path / "a.csv")]) == 0
    table = pd.read_csv(tmp_path / "a.csv", index_col=0)
    placed = table[["tsne_1", "tsne_2"]].to_numpy(np.float32)
    np.testing.assert_array_equal(placed, mapped[query].obsm["X_tsne"])
    assert not table["far_from_reference"].any()


def test_a_cells_result_does_not_depend_on_the_other_new_cells(atlas, tmp_path):
    run, _, unseen = atlas
    many = project(run, unseen, tmp_path, "--label", "celltype")[[700, 3]]
    few = project(run, unseen[[700, 3]].copy(), tmp_path, "--label", "celltype", "--threads", "1")
    np.testing.assert_array_equal(few.obsm["X_tsne"], many.obsm["X_tsne"])
    assert few.obs.astype(str).equals(many.obs.astype(str))


def test_missing_genes_are_reported_and_too_many_are_refused(atlas, tmp_path, capsys):
    run, _, unseen = atlas
    used = run.to_anndata().var_names
    placed = project(run, unseen[:20, unseen.var_names.difference(used[:7])].copy(), tmp_path)
    assert placed.uns["cellsne"]["missing_genes"].tolist() == used[:7].tolist()
    assert "lack 7 of the 2,000 genes" in capsys.readouterr().err
    assert project(run, unseen[:20, used[:900]].copy(), tmp_path) == 2
    assert "lack 1,100 of the 2,000 genes" in capsys.readouterr().err


def test_mistakes_are_refused_and_nothing_is_overwritten(atlas, tmp_path, capsys):
    run, _, unseen = atlas
    logged = unseen[:20].copy()
    logged.layers["counts"], logged.X = logged.X, logged.X.log1p()
    for flags, message in [
        ([], "add --layer counts"),
        (["--label", "type"], "celltype"),
        (["--out", str(tmp_path / "new.h5ad")], "Choose another name"),
        (["--out", f"{run.path}/result.h5ad"], "Choose another name"),
    ]:
        assert project(run, logged, tmp_path, *flags) == 2
        assert message in capsys.readouterr().err


@pytest.mark.second_set
def test_a_run_on_a_stored_representation_takes_the_same_one_from_new_cells(tmp_path):
    reference, new = writers.counts(200), writers.counts(40)
    reference.obsm["X_scVI"], reference.obs["group"] = blobs(200)
    new.obsm["X_scVI"], groups = blobs(40, seed=1)
    new.obsm["X_scVI"][0] += 30
    run = cellsne.run(reference, tmp_path / "run", use_rep="X_scVI", n_iter=100, until="embed")
    obs = project(run, new, tmp_path, "--label", "group").obs
    assert obs["predicted_group"].tolist()[1:] == groups.tolist()[1:]
    assert obs["far_from_reference"].iloc[0]
    assert obs["far_from_reference"].sum() <= 3
