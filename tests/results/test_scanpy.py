"""A result, taken through what a user of Scanpy does next."""

import shutil

import anndata
import numpy as np
import pandas as pd
import pytest

import cellsne
from cellsne.analysis.marker_tables import rank_genes_groups
from cellsne.analysis.markers import RankTest
from cellsne.cli.main import main
from cellsne.preprocess.expression import Transform
from cellsne.results.contents import Contents
from cellsne.results.export import write

sc = pytest.importorskip("scanpy")
pytestmark = pytest.mark.filterwarnings("ignore")
TYPES = ["B", "NK/T", "T, naive"]
QUICK = {"n_iter": 30, "min_genes": 1, "threads": 1}


def cells(count, seed):
    means = np.random.default_rng(0).gamma(0.6, 3, (3, 300))
    rng = np.random.default_rng(seed)
    kinds, batch = rng.integers(3, size=count), rng.integers(2, size=count)
    shift = 1 + 2.0 * batch[:, None] * (np.arange(300) < 40)
    obs = {"type": pd.Categorical.from_codes(kinds, TYPES), "batch": batch.astype(str)}
    return anndata.AnnData(
        rng.poisson(means[kinds] * shift).astype(np.float32),
        pd.DataFrame(obs, [f"cell{seed}-{n}" for n in range(count)]),
        pd.DataFrame(index=[f"G-{n}" for n in range(300)]),
    )


@pytest.fixture(scope="module", params=[None, "batch"], ids=["plain", "batches"])
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scanpy")
    cells(300, 1).write_h5ad(folder / "in.h5ad")
    settings = {"batch_key": request.param, "markers_by": "type", "n_genes": 150, "target_sum": 1e3}
    return cellsne.run(folder / "in.h5ad", folder / "run", **settings, **QUICK)


@pytest.fixture
def result(run):
    return anndata.read_h5ad(f"{run.path}/result.h5ad")


def test_ingest_projects_new_cells_onto_the_components(result, monkeypatch):
    from scanpy.tools._ingest import Ingest
    from sklearn.neighbors import KNeighborsClassifier

    # Its search index is slow to compile and fails with pynndescent 0.8, so the search is exact.
    monkeypatch.setattr(Ingest, "_init_pynndescent", lambda self, distances: None)
    query = cells(100, 2)
    sc.pp.normalize_total(query, target_sum=1e3)
    sc.pp.log1p(query)
    ingest = Ingest(result)
    ingest.fit(query[:, result.var_names].copy())
    nearest = KNeighborsClassifier(15).fit(ingest._rep, result.obs["type"])
    assert nearest.score(ingest._obsm["rep"], query.obs["type"]) > 0.95


def test_markers_can_be_listed_drawn_renamed_and_written(result, tmp_path):
    import matplotlib.pyplot as plt

    assert sc.get.rank_genes_groups_df(result, None)["group"].unique().tolist() == TYPES
    result.rename_categories("type", ["b", "nk/t", "t"])
    assert len(sc.get.rank_genes_groups_df(result, "nk/t")) == 300
    sc.pl.rank_genes_groups_dotplot(result, n_genes=2, show=False)
    sc.pl.tsne(result, color=["type", "G-0"], show=False)
    plt.close("all")
    result.write_h5ad(tmp_path / "again.h5ad")


def test_the_graph_serves_clustering_and_paga(result):
    sc.tl.leiden(result, flavor="igraph", n_iterations=2, resolution=0.3)
    assert result.obs.groupby("leiden")["type"].nunique().tolist() == [1, 1, 1]
    sc.tl.paga(result, "batch")
    sc.tl.diffmap(result, 4)
    sc.tl.score_genes(result, ["G-0", "G-1"], ctrl_size=5)


def test_an_annotated_object_can_be_written_after_r_has_renamed_everything(run, result, tmp_path):
    adata = cells(300, 1)[::-1].copy()
    adata.obs_names = adata.obs_names.str.replace("-", ".")
    adata.var_names = adata.var_names.str.replace("-", ".")
    run.annotate(adata, neighbors=True)
    np.testing.assert_array_equal(adata.obsm["X_tsne"][::-1], result.obsm["X_tsne"])
    np.testing.assert_array_equal(
        adata.varm["PCs"][adata.var["highly_variable"]], result.varm["PCs"]
    )
    run.annotate(adata, neighbors=True, key_added="b")
    assert adata.uns["neighbors_b"]["params"]["use_rep"] == f"{run.representation_key}_b"
    adata.write_h5ad(tmp_path / "own.h5ad")


@pytest.mark.parametrize("length", [4, 60])
def test_the_markers_of_900_groups_can_be_written_by_us_and_by_anndata(length, tmp_path):
    groups, genes = [f"{n:g>{length}}" for n in range(900)], pd.Index(["A", "B", "é"])
    sums = np.random.default_rng(0).uniform(1, 5, (901, 3, 3))
    test = RankTest(sums, np.full(901, 5), Transform("log1p"))
    uns = rank_genes_groups(test, groups, genes, "guide", use_raw=False)
    write(Contents(obs=pd.DataFrame(index=["cell"]), uns=uns), tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    assert [g for key in uns for g in adata.uns[key]["scores"].dtype.names] == groups
    adata.write_h5ad(tmp_path / "b.h5ad")


@pytest.mark.parametrize(("base", "is_stated"), [(2, True), (10, False)])
def test_genes_and_fold_changes_are_scanpys_in_any_base(base, is_stated, tmp_path):
    adata = cells(200, 1)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata, base=base)
    given = adata.copy()
    if is_stated:
        # As after a correction, the values no longer show their base.
        given.X = adata.X = adata.X * np.random.default_rng(0).uniform(0.7, 1, adata.shape)
    else:
        del given.uns["log1p"]
    run = cellsne.run(given, tmp_path, markers_by="type", n_genes=100, min_cells=0, **QUICK)
    sc.tl.rank_genes_groups(adata, "type", method="wilcoxon")
    theirs = sc.get.rank_genes_groups_df(adata, "B").set_index("names")["logfoldchanges"]
    ours = run.markers().query("group == 'B'").set_index("names")["logfoldchanges"]
    np.testing.assert_allclose(ours, theirs[ours.index], atol=1e-3)
    sc.pp.highly_variable_genes(adata, n_top_genes=100)
    result = run.to_anndata()
    assert len(set(result.var_names) ^ set(adata.var_names[adata.var["highly_variable"]])) <= 2
    assert result.uns["log1p"] == {"base": base}


def test_a_run_says_how_to_tell_it_that_its_input_has_moved(tmp_path, capsys):
    from scipy.sparse import csr_matrix

    adata = cells(60, 1)
    adata.X = csr_matrix(adata.X)
    adata.write_h5ad(tmp_path / "a.h5ad")
    stages = cellsne.run(tmp_path / "a.h5ad", tmp_path / "run", until="pca", **QUICK).manifest[
        "stages"
    ]
    shutil.move(tmp_path / "a.h5ad", tmp_path / "b.h5ad")
    with pytest.raises(cellsne.InputError, match="with the new path and the same --out"):
        cellsne.open(tmp_path / "run").to_anndata(all_genes=True)
    assert main(["reproduce", str(tmp_path / "run"), "--out", str(tmp_path / "copy")]) == 2
    assert "say where with --input" in capsys.readouterr().err
    cellsne.run(tmp_path / "b.h5ad", tmp_path / "run", until="pca", **QUICK)
    again = cellsne.open(tmp_path / "run")
    assert (again.to_anndata(all_genes=True).n_vars, again.manifest["stages"]) == (300, stages)
