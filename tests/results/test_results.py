import csv
import shutil
import tracemalloc
from collections.abc import Mapping

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score, silhouette_score

import cellsne
from cellsne import CellsneWarning, InputError
from cellsne.analysis.scanpy_graph import connectivities
from cellsne.cli.main import main
from cellsne.results.contents import Contents
from cellsne.results.export import write
from tests.support.counts import as_anndata, counts

pytestmark = pytest.mark.second_set
FAST = {"n_genes": 200, "n_pcs": 10, "n_iter": 150}
POOR = [3, 77]


def labeled():
    adata = counts(240)
    values = adata.X.toarray()
    values[POOR, 50:] = 0
    values[:, 5] = np.arange(240) == 0
    adata.X = sparse.csr_matrix(values)
    repeat = lambda *labels: list(labels) * (240 // len(labels))  # noqa: E731
    adata.obs = adata.obs.assign(
        note=pd.Categorical(repeat("=1+1", "-2", "β <b>", "@x", "+cmd|a", None)),
        grade=pd.Categorical(repeat(3, 1, 2), ordered=True),
        age=pd.array(repeat(30, None), "Int64"),
        treated=pd.array(repeat(True, None, False), "boolean"),
        total_counts=np.arange(240.0),
    )
    adata.var["symbol"] = pd.Index([f"S{gene}" for gene in range(600)], dtype=object)
    adata.obs_names.name = "barcode"
    return adata


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    labeled().write_h5ad(folder / "counts.h5ad")
    return cellsne.run(folder / "counts.h5ad", folder / "run", **FAST)


@pytest.fixture(scope="module")
def result(run):
    return anndata.read_h5ad(f"{run.path}/result.h5ad")


def assert_same(first, second):
    for axis in ("obs", "var"):
        ours, theirs = (getattr(adata, axis).astype(str) for adata in (first, second))
        assert ours.to_dict("split") == theirs.to_dict("split")
    assert (first.X != second.X).nnz == 0
    for name in ("obsm", "varm"):
        np.testing.assert_equal(dict(getattr(first, name)), dict(getattr(second, name)))
    np.testing.assert_equal(comparable(first.uns), comparable(second.uns))


def comparable(value):
    if isinstance(value, pd.DataFrame):
        return value.to_dict("split")
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: value[name].tolist() for name in value.dtype.names}
    return {k: comparable(v) for k, v in value.items()} if isinstance(value, Mapping) else value


def test_result_holds_the_kept_cells_with_their_own_columns_and_scanpys(result):
    given = labeled()[np.delete(np.arange(240), POOR)]
    assert list(result.obs_names) == list(given.obs_names)
    assert result.obs_names.name == "barcode"
    for column in ("kind", "note", "grade", "age", "treated"):
        assert result.obs[column].astype(str).tolist() == given.obs[column].astype(str).tolist()
    assert result.obs["grade"].cat.ordered
    assert result.obs["total_counts_input"].tolist() == given.obs["total_counts"].tolist()
    assert result.obs["total_counts"].tolist() == np.ravel(given.X.sum(axis=1)).tolist()
    assert result.var["symbol"].tolist() == given.var["symbol"][result.var_names].tolist()

    values = given.X.toarray()
    depths = np.delete(values, 5, axis=1).sum(axis=1, keepdims=True)
    expected = np.log1p(1e4 * values / depths)[:, given.var_names.isin(result.var_names)]
    np.testing.assert_allclose(result.X.toarray(), expected, rtol=1e-6)
    centered = expected - expected.mean(axis=0)
    np.testing.assert_allclose(result.obsm["X_pca"], centered @ result.varm["PCs"], atol=1e-3)
    assert result.obsm["X_tsne"].shape == (238, 2)
    assert result.uns["tsne"]["params"]["perplexity"] == 30
    assert {"log1p", "hvg", "pca"} < set(result.uns)


def test_memory_file_and_zarr_agree_and_can_be_written_again(run, result, tmp_path):
    assert_same(run.to_anndata(), result)
    for _ in range(2):
        assert main(["export", run.path, str(tmp_path / "result.zarr")]) == 0
    assert_same(anndata.read_zarr(tmp_path / "result.zarr"), result)
    for adata in (run.to_anndata(), result.copy()):
        adata.write_h5ad(tmp_path / "again.h5ad")
        assert_same(anndata.read_h5ad(tmp_path / "again.h5ad"), result)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["again.h5ad", "result.zarr"]


def test_text_is_stored_in_the_plain_encodings_that_old_readers_know(run):
    kinds = set()
    with h5py.File(f"{run.path}/result.h5ad") as file:
        file.visititems(lambda name, node: kinds.add(node.attrs.get("encoding-type")))
    assert "string-array" in kinds
    assert not kinds & {"nullable-string-array", "null"}


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_awkward_columns_survive(suffix, tmp_path):
    obs = pd.DataFrame(
        {
            "CD4/CD8": [1.5, 2, 3],
            "CD4_CD8": pd.array([1.5, None, 2], "Float32"),
            "_index": ["a", None, "b"],
            "day": pd.to_datetime(["2020-01-01", "2020-01-02", None]),
            "blank": pd.Categorical([None] * 3),
        },
        index=["NA", "001", "é"],
    )
    write(Contents(obs=obs), path := tmp_path / f"odd{suffix}")
    found = (anndata.read_h5ad if suffix == ".h5ad" else anndata.read_zarr)(path).obs
    assert list(found.index) == list(obs.index)
    assert np.array_equal(found.isna(), obs.isna())
    assert found.iloc[0].tolist()[:4] == [1.5, 1.5, "a", "2020-01-01 00:00:00"]


def test_all_genes_come_with_their_raw_counts(run, result, tmp_path):
    assert main(["export", run.path, str(tmp_path / "all.h5ad"), "--all-genes"]) == 0
    full = anndata.read_h5ad(tmp_path / "all.h5ad")
    assert (full.layers["counts"] != labeled()[full.obs_names].X).nnz == 0
    chosen = full[:, full.var["highly_variable"]]
    assert (chosen.X != result.X).nnz == 0
    assert np.array_equal(chosen.varm["PCs"], result.varm["PCs"])
    assert_same(run.to_anndata(all_genes=True), full)


def test_export_holds_a_few_blocks_and_never_the_matrix(tmp_path):
    adata = as_anndata(sparse.vstack([counts(2048, 400).X] * 24, format="csr"))
    adata.write_h5ad(tmp_path / "counts.h5ad")
    run = cellsne.run(tmp_path / "counts.h5ad", tmp_path / "run", until="pca", n_genes=20, n_pcs=2)
    tracemalloc.start()
    try:
        run.export(tmp_path / "all.h5ad", all_genes=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < (tmp_path / "all.h5ad").stat().st_size / 3


def test_csv_has_the_exact_map_and_no_formulas(run, result, tmp_path):
    with run.export(tmp_path / "map.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["cell"] for row in rows] == list(result.obs_names)
    positions = np.array([[row["tsne_1"], row["tsne_2"]] for row in rows], np.float32)
    assert np.array_equal(positions, result.obsm["X_tsne"])
    assert {row["note"] for row in rows} == {"'=1+1", "-2", "β <b>", "'@x", "'+cmd|a", ""}


def test_export_refuses_to_harm_anything(run, tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "thesis.txt").touch()
    (tmp_path / "link.h5ad").symlink_to(run.inputs[0])
    for name, options, message in [
        (run.inputs[0], {}, "overwrite the run's input"),
        ("link.h5ad", {}, "overwrite the run's input"),
        ("mine.zarr", {}, "holds other things"),
        ("mine.zarr/thesis.txt/a.csv", {}, "Cannot write"),
        ("map.xlsx", {}, "End it in"),
        ("map.csv", {"all_genes": True}, "no genes"),
        ("map.h5ad", {"neighbors": -3}, "2 to 91 neighbours"),
        ("map.h5ad", {"neighbors": 500}, "2 to 91 neighbours"),
    ]:
        with pytest.raises(InputError, match=message):
            run.export(tmp_path / name, **options)
    with pytest.raises(InputError, match="local files only"):
        run.export("memory://results/map.csv")
    assert sorted(path.name for path in tmp_path.rglob("*")) == [
        "link.h5ad",
        "mine.zarr",
        "thesis.txt",
    ]


def test_result_outlives_its_input_but_all_genes_notice_a_change(run, tmp_path):
    copy = shutil.copy(run.inputs[0], tmp_path / "counts.h5ad")
    early = cellsne.run(copy, tmp_path / "run", until="pca", **FAST)
    counts(240, seed=1).write_h5ad(copy)
    assert set(early.to_anndata().obsm) == {"X_pca"}
    with pytest.raises(InputError, match="has changed"):
        early.to_anndata(all_genes=True)
    with pytest.raises(InputError, match="no finished embed"):
        early.export(tmp_path / "map.csv")


def test_a_dozen_cells_give_a_map(tmp_path):
    with pytest.warns(CellsneWarning) as caught:
        result = cellsne.run(counts(12), tmp_path).to_anndata(neighbors=True)
    assert "12 cells have only 11" in str(caught[0].message)
    assert silhouette_score(result.obsm["X_tsne"], result.obs["kind"]) > 0.5
    assert result.uns["neighbors"]["params"]["n_neighbors"] == 12


def test_run_estimator_and_scanpy_function_give_one_map(result):
    again = cellsne.tl.tsne(result, n_iter=FAST["n_iter"], copy=True).obsm["X_tsne"]
    fitted = cellsne.TSNE(n_iter=FAST["n_iter"]).fit_transform(result.obsm["X_pca"])
    assert np.array_equal(again, result.obsm["X_tsne"])
    assert np.array_equal(fitted, result.obsm["X_tsne"])


def test_a_stored_representation_keeps_its_name(tmp_path):
    adata = counts(100)
    adata.obsm["X_scVI"] = np.random.default_rng(0).normal(size=(100, 5)).astype(np.float32)
    run = cellsne.run(adata, tmp_path, use_rep="X_scVI", n_iter=50)
    result = anndata.read_h5ad(tmp_path / "result.h5ad")
    assert np.array_equal(result.obsm["X_scVI"], adata.obsm["X_scVI"])
    assert result.uns["tsne"]["params"]["use_rep"] == "X_scVI"
    run.annotate(adata)
    assert np.array_equal(adata.obsm["X_tsne"], result.obsm["X_tsne"])


def test_annotate_matches_by_name_and_leaves_the_counts(run, result, tmp_path):
    order = np.random.default_rng(0).permutation(240)
    mine = labeled()[order, np.arange(600)[::-1]].copy()
    stranger = mine.obs_names[0]
    mine.obs_names = ["stranger", *mine.obs_names[1:]]
    before = mine.X.copy()
    with pytest.warns(CellsneWarning, match="1 of the object's cells|have no neighbours") as said:
        run.annotate(mine, neighbors=True)
    assert len(said.list) == 2

    kept = mine[mine.obs["cellsne_kept"]]
    theirs = run.to_anndata(neighbors=True)[kept.obs_names]
    assert set(kept.obs_names) == set(result.obs_names) - {stranger}
    assert np.array_equal(kept.obsm["X_tsne"], theirs.obsm["X_tsne"])
    assert np.array_equal(kept.obs["tsne_reliability"], theirs.obs["tsne_reliability"])
    assert (kept.obsp["connectivities"] != theirs.obsp["connectivities"]).nnz == 0
    assert np.isnan(mine.obsm["X_tsne"][~mine.obs["cellsne_kept"]]).all()
    assert np.array_equal(mine[:, result.var_names].varm["PCs"], result.varm["PCs"])
    assert mine.obs["total_counts"].tolist() == order.tolist()
    assert (before != mine.X).nnz == 0
    assert "log1p" not in mine.uns
    mine.write_h5ad(tmp_path / "mine.h5ad")

    mine.obs_names = "other-" + mine.obs_names
    with pytest.raises(InputError, match="None of the object's cells"):
        run.annotate(mine)


@pytest.mark.filterwarnings("ignore:.*(unique|repeat)")
def test_annotate_tells_repeated_names_apart_only_in_input_order(tmp_path):
    adata = counts(100)
    adata.obs_names = [f"barcode{cell % 50}" for cell in range(100)]
    run = cellsne.run(adata, tmp_path, until="pca", **FAST)
    run.annotate(adata)
    assert np.array_equal(adata.obsm["X_pca"], run.to_anndata().obsm["X_pca"])
    with pytest.raises(InputError, match="repeated cell names"):
        run.annotate(adata[::-1].copy())


def test_graph_equals_scanpys_and_serves_leiden_and_umap(run, tmp_path):
    sc = pytest.importorskip("scanpy")
    ours = run.to_anndata(neighbors=12)
    theirs = sc.pp.neighbors(ours, 12, n_pcs=ours.obsm["X_pca"].shape[1], copy=True)
    for name in ("distances", "connectivities"):
        assert abs(ours.obsp[name] - theirs.obsp[name]).max() < 1e-3
    assert ours.uns["neighbors"]["params"].pop("representation") == "X_pca"
    assert ours.uns["neighbors"] == theirs.uns["neighbors"]

    assert main(["export", run.path, str(tmp_path / "graph.h5ad"), "--neighbors"]) == 0
    adata = anndata.read_h5ad(tmp_path / "graph.h5ad")
    sc.tl.leiden(adata, flavor="igraph", resolution=0.2)
    sc.tl.umap(adata, maxiter=50)
    assert adjusted_rand_score(adata.obs["kind"], adata.obs["leiden"]) == 1
    assert silhouette_score(adata.obsm["X_umap"], adata.obs["kind"]) > 0.5


def test_connectivities_cope_with_ties_and_missing_neighbors():
    indices = np.array([[1, 2], [0, 2], [0, -1], [-1, -1]])
    distances = np.array([[0, 0], [0, 1], [2, np.inf], [np.inf, np.inf]], np.float32)
    expected = [[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 0], [0, 0, 0, 0]]
    assert connectivities(indices, distances).toarray().tolist() == expected
