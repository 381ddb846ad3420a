import sys

import anndata
import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import silhouette_score

import cellsne
from cellsne.cli.main import main
from tests.support.reports import page_data, typed_counts


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("umap")
    typed_counts().write_h5ad(folder / "counts.h5ad")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "umap", None)
        assert (
            main(["run", str(folder / "counts.h5ad"), "--umap", "--out", str(folder / "run")]) == 0
        )
    return folder


def test_a_run_needs_no_umap_learn_and_gives_the_estimators_layout(folder):
    result = anndata.read_h5ad(folder / "run/result.h5ad")
    wanted = cellsne.UMAP(min_dist=0.5).fit_transform(result.obsm["X_pca"])
    np.testing.assert_array_equal(result.obsm["X_umap"], wanted)
    assert silhouette_score(wanted, result.obs["cell_type"]) > 0.6
    assert result.uns["umap"]["params"]["a"] == pytest.approx(0.583, abs=1e-3)


def test_plot_and_the_report_show_it(folder):
    run = cellsne.open(folder / "run")
    assert "UMAP" in [each["name"] for each in page_data(folder / "run/report.html")["layouts"]]
    assert main(["plot", run.path, "--basis", "umap", "--color", "G1", "--dpi", "40"]) == 0
    assert (folder / "run/umap-G1.png").exists()
    ax = cellsne.pl.umap(run, ax=Figure().subplots())
    drawn, stored = ax.collections[0].get_offsets(), run.to_anndata().obsm["X_umap"]
    np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(stored, axis=0))
    assert ax.get_xlabel() == "UMAP 1"


def test_another_t_sne_map_reuses_it_and_its_own_settings_leave_the_map(folder):
    def stages(**settings):
        run = cellsne.run(folder / "counts.h5ad", folder / "again", umap=True, **settings)
        return run.manifest["stages"]

    first, heavy, tight = stages(), stages(dof=0.7), stages(umap_min_dist=0.1)
    assert first["umap"] == heavy["umap"] != tight["umap"]
    assert first["embed"] == tight["embed"] != heavy["embed"]


@pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")
def test_it_follows_subsets_batches_and_doublets_and_searches_wider_if_it_must(tmp_path):
    counts = typed_counts()
    counts.obs["batch"] = np.repeat(["a", "b"], counts.n_obs // 2)
    settings = {
        "subset": "cell_type=type 1,type 2,type 3",
        "batch_key": "batch",
        "doublets": "remove",
    }
    run = cellsne.run(counts, tmp_path, umap=True, umap_neighbors=30, perplexity=5, **settings)
    result = run.to_anndata()
    wanted = cellsne.UMAP(30, min_dist=0.5).fit_transform(result.obsm["X_pca_harmony"])
    assert 200 < len(wanted) <= 300
    np.testing.assert_array_equal(result.obsm["X_umap"], wanted)


def test_a_run_without_one_says_how_to_add_it(tmp_path, capsys):
    cellsne.run(typed_counts(100), tmp_path)
    assert main(["plot", str(tmp_path), "--basis", "umap"]) == 2
    assert "cellsne report RUN --umap" in capsys.readouterr().err
