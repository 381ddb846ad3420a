"""Roles, published results and columns, with removed doublets, subsets and names."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest

import cellsne
from cellsne.engine import graph
from cellsne.engine.driver import _context
from cellsne.settings import Settings
from cellsne.simulate import write_atlas
from cellsne.stages import sigma
from cellsne.stages.contract import Results
from cellsne.store.completion import Completion
from tests.support.runs import bits

SMALL = {"min_genes": 20, "n_genes": 150, "n_pcs": 10, "threads": 1}


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    """500 cells, and then 40 that are the sums of two of different classes."""
    path = write_atlas(
        tmp_path_factory.mktemp("seams") / "counts.h5ad", 580, 400, classes=4, types=4
    )
    adata = anndata.read_h5ad(path)
    x = adata.X.toarray()
    x[500:540] += x[540:]
    cells = anndata.AnnData(x[:540], adata.obs[:540], adata.var)
    with anndata.settings.override(allow_write_nullable_strings=True):
        cells.write_h5ad(path)
    return path


@pytest.fixture(scope="module")
def singlets(counts):
    return cellsne.run(counts, counts.parent / "singlets", doublets="remove", **SMALL)


def test_removed_doublets_are_the_flagged_ones_and_are_in_no_result(counts, singlets, tmp_path):
    flagged = cellsne.run(counts, tmp_path, doublets="flag", until="doublets", **SMALL)
    is_doublet = flagged["doublets"].calls.is_doublet
    assert is_doublet[500:].sum() >= 15
    result, cells = singlets.to_anndata(), anndata.read_h5ad(counts).obs_names
    assert list(result.obs_names) == list(cells[flagged.kept.cell_mask() & ~is_doublet])
    assert len(result.obsm["X_tsne"]) == singlets.kept.cells == result.n_obs
    assert singlets["filter"].cells == flagged.kept.cells > singlets.kept.cells


@pytest.mark.parametrize("subset", [None, "cell_class!=0"])
def test_each_cell_starts_in_its_place_on_a_map_without_doublets(
    counts, singlets, subset, tmp_path
):
    if subset:
        subset = f"cell_class!={singlets.to_anndata().obs['cell_class'].iloc[0]}"
    with pytest.warns(cellsne.CellsneWarning, match="start by similar cells"):
        run = cellsne.run(counts, tmp_path, init=singlets.path, n_iter=0, subset=subset, **SMALL)
    old, new = singlets.to_anndata(), run.to_anndata()
    shared = new.obs_names.intersection(old.obs_names)
    for before, after in zip(*(each[shared].obsm["X_tsne"].T for each in (old, new)), strict=True):
        assert np.corrcoef(before, after)[0, 1] > 0.99999


def test_annotating_twice_keeps_the_users_own_test_and_renews_ours(counts, singlets):
    import scanpy as sc

    adata = anndata.read_h5ad(counts)
    singlets.annotate(adata)
    adata.uns["rank_genes_groups"]["scores"] = None
    singlets.annotate(adata)
    assert adata.uns["rank_genes_groups"]["scores"] is not None
    with warnings.catch_warnings(action="ignore"):
        sc.tl.rank_genes_groups(adata, "cell_class", method="t-test")
    for _ in range(2):
        singlets.annotate(adata)
        assert adata.uns["rank_genes_groups"]["params"]["method"] == "t-test"


def test_key_added_puts_a_second_run_beside_the_first(counts, singlets, tmp_path):
    import scanpy as sc

    adata, second = anndata.read_h5ad(counts), cellsne.run(counts, tmp_path, seed=1, **SMALL)
    singlets.annotate(adata)
    first = adata.copy()
    second.annotate(adata, key_added="b", neighbors=True)
    pd.testing.assert_frame_equal(adata.obs[first.obs.columns], first.obs)
    np.testing.assert_array_equal(adata.obsm["X_tsne"], first.obsm["X_tsne"])
    np.testing.assert_array_equal(adata.obsm["X_tsne_b"], second.map.positions)
    assert adata.uns["rank_genes_groups_b"]["params"]["groupby"] == "cellsne_cluster_b"
    ranked = sc.get.rank_genes_groups_df(adata, "1", key="rank_genes_groups_b")
    assert ranked["names"][0] == second.markers(1)["names"][0]
    assert adata.uns["neighbors_b"]["connectivities_key"] in adata.obsp


def test_names_serve_as_a_column_and_join_keys_by_value(counts, tmp_path, cli):
    def name(text):
        (tmp_path / "names.csv").write_text(f"cluster,name\n{text}")
        assert cli("label", out, tmp_path / "names.csv", "--replace", "--threads", 1).status == 0

    out = tmp_path / "run"
    with pytest.raises(cellsne.InputError, match="store some first"):
        cellsne.run(counts, out, markers_by="cellsne_label", **SMALL)
    clusters = cellsne.run(counts, out, **SMALL).markers()
    name("1,A\n2,B\n3,B\n")
    named = cellsne.run(counts, out, markers_by="cellsne_label", **SMALL)
    table = named.markers()
    assert list(table["group"].unique()) == ["A", "B"]
    np.testing.assert_array_equal(
        *(t.query(f"group == '{g}'")["scores"] for t, g in [(table, "A"), (clusters, "1")])
    )
    name("1,A\n2,B\n3,C\n")
    # It is the names of the time that are reproduced.
    assert cli("reproduce", out, "--out", tmp_path / "again").status == 0
    # Only the markers of the names, which `label` keeps up to date, follow each folder's own.
    assert bits(tmp_path / "again") | {"labels": None} == bits(out) | {"labels": None}
    for folder, names in ((tmp_path / "again", "AB"), (out, "ABC")):
        assert list(cellsne.open(folder).markers(1, of_names=True)["group"]) == list(names)
    again = cellsne.run(counts, out, markers_by="cellsne_label", **SMALL)
    assert list(again.markers()["group"].unique()) == ["A", "B", "C"]
    part = cellsne.run(counts, out, subset="cellsne_label=C", until="filter", **SMALL)
    assert part.kept.cells == (again.to_anndata().obs["cellsne_cluster"] == "3").sum()


def test_a_column_of_an_earlier_stage_can_be_tested(counts, tmp_path):
    run = cellsne.run(counts, tmp_path, doublets="flag", markers_by="predicted_doublet", **SMALL)
    assert list(run["markers"].groups.sizes[-3:]) == [
        *run.to_anndata().obs["predicted_doublet"].value_counts().sort_index(),
        0,
    ]
    with pytest.raises(cellsne.InputError, match="found after this step"):
        cellsne.run(counts, tmp_path, batch_key="cellsne_cluster", **SMALL)


def test_a_run_folder_as_input_gives_its_kept_cells(singlets, tmp_path):
    again = cellsne.run(singlets.path, tmp_path, until="filter", threads=1)
    np.testing.assert_array_equal(again.kept.cell_mask(), singlets.kept.cell_mask())


def test_a_stage_that_reads_an_undeclared_setting_raises(tmp_path):
    context = _context(sigma.STAGE, Results(Settings(seed=3, theta=0.2), {}), None, (), tmp_path)
    assert context.settings.seed == 3
    with pytest.raises(LookupError, match="theta"):
        _ = context.settings.theta


def test_each_stage_names_the_columns_that_it_adds(singlets):
    assert {stage.name for stage in singlets.stages} <= graph.STAGES.keys()
    for stage in singlets.stages:
        assert set(stage.obs(singlets)) == set(stage.obs_names(singlets.settings))


def test_a_p_of_middle_size_is_built_once(reference):
    run = cellsne.open(reference.run)
    steps = [
        s for f in run.manifest["stages"].values() for s in Completion.find(run.storage, f).steps
    ]
    assert (steps.count("edges"), steps.count("rows")) == (1, 0)
