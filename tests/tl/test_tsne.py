import inspect

import anndata
import dask.array
import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.neighbors import kneighbors_graph

import cellsne
from cellsne import TSNE, CellsneWarning, InputError
from tests.support.counts import counts

pytestmark = pytest.mark.second_set
SHORT = {"n_iter": 60}


@pytest.fixture
def adata():
    adata = counts(150, 80)
    adata.X = adata.X.log1p()
    rng = np.random.default_rng(0)
    adata.obsm["X_pca"] = rng.normal(size=(150, 20)).astype(np.float32)
    adata.obsm["X_scVI"] = rng.normal(size=(150, 6))
    return adata


def test_arguments_and_keys_are_scanpys(adata, tmp_path):
    sc = pytest.importorskip("scanpy")
    names = list(inspect.signature(sc.tl.tsne).parameters)
    assert list(inspect.signature(cellsne.tl.tsne).parameters)[: len(names)] == names
    by_position = (5, "X_scVI", 10, 8, 200, 3, False, 1, True)
    with pytest.warns(FutureWarning):
        theirs = sc.tl.tsne(adata, *by_position)
    ours = cellsne.tl.tsne(adata, *by_position)
    assert ours.uns["tsne"]["params"] == theirs.uns["tsne"]["params"] | {"n_components": 2}
    assert set(ours.obsm) == set(theirs.obsm) == {*adata.obsm, "X_tsne"}
    assert "X_tsne" not in adata.obsm
    axes = sc.pl.tsne(ours, color="kind", show=False, ax=Figure().subplots())
    assert len(axes.collections[0].get_offsets()) == 150


@pytest.mark.parametrize(
    ("genes", "arguments", "chosen"),
    [
        (80, {}, lambda adata: adata.obsm["X_pca"]),
        (80, {"n_pcs": 5}, lambda adata: adata.obsm["X_pca"][:, :5]),
        (80, {"n_pcs": 0}, lambda adata: adata.X),
        (80, {"use_rep": "X", "n_pcs": 5}, lambda adata: adata.X),
        (80, {"use_rep": "X_scVI", "n_pcs": 3}, lambda adata: adata.obsm["X_scVI"][:, :3]),
        (50, {"n_pcs": 5}, lambda adata: adata.X),
    ],
)
def test_representation_follows_scanpys_rule(adata, genes, arguments, chosen):
    adata = adata[:, :genes].copy()
    assert cellsne.tl.tsne(adata, **arguments, **SHORT) is None
    assert np.array_equal(adata.obsm["X_tsne"], TSNE(**SHORT).fit_transform(chosen(adata)))


def test_a_missing_pca_is_computed_as_scanpy_would(adata):
    sc = pytest.importorskip("scanpy")
    del adata.obsm["X_pca"]
    adata.var["highly_variable"] = np.arange(80) % 8 > 0
    theirs = sc.pp.pca(adata, 10, copy=True)
    with pytest.warns(CellsneWarning, match="There is no X_pca"):
        cellsne.tl.tsne(adata, 10, **SHORT)
    np.testing.assert_allclose(adata.obsm["X_pca"], theirs.obsm["X_pca"], atol=1e-3)
    np.testing.assert_allclose(adata.varm["PCs"], theirs.varm["PCs"], atol=1e-3)
    assert adata.uns["pca"]["params"] == theirs.uns["pca"]["params"]


@pytest.mark.filterwarnings(
    "ignore::cellsne.CellsneWarning", "ignore::anndata.ImplicitModificationWarning"
)
@pytest.mark.parametrize("use_rep", [None, "X"])
@pytest.mark.parametrize("layout", ["csr", "csc", "dense"])
def test_views_backed_and_dask_objects_give_the_same_map(adata, tmp_path, layout, use_rep):
    adata.obsm.clear()
    adata.X = adata.X.toarray() if layout == "dense" else adata.X.asformat(layout)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    whole = cellsne.tl.tsne(adata, use_rep=use_rep, copy=True, **SHORT).obsm["X_tsne"]
    part = cellsne.tl.tsne(adata[10:], use_rep=use_rep, copy=True, **SHORT).obsm["X_tsne"]
    lazy = adata.copy()
    lazy.X = dask.array.from_array(adata.X, (64, -1), asarray=False)
    backed = lambda: anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")  # noqa: E731
    for other, expected in [(adata[10:], part), (lazy, whole), (backed(), whole)]:
        cellsne.tl.tsne(other, use_rep=use_rep, **SHORT)
        assert np.array_equal(other.obsm["X_tsne"], expected)
    copied = cellsne.tl.tsne(backed()[10:], use_rep=use_rep, copy=True, **SHORT)
    assert np.array_equal(copied.obsm["X_tsne"], part)
    assert "X_tsne" not in adata.obsm
    with pytest.raises(InputError, match="copy=True"):
        cellsne.tl.tsne(backed()[10:], use_rep=use_rep)


def test_key_added_and_other_settings_can_be_written(adata, tmp_path):
    settings = {"perplexity": [5, 20], "dof": 0.7, "n_components": 3, "metric": "cosine", **SHORT}
    cellsne.tl.tsne(adata, key_added="fine", **settings)
    adata.write_h5ad(tmp_path / "mapped.h5ad")
    read = anndata.read_h5ad(tmp_path / "mapped.h5ad")
    assert np.array_equal(read.obsm["fine"], TSNE(**settings).fit_transform(adata.obsm["X_pca"]))
    assert list(read.uns["fine"]["params"]["perplexity"]) == [5, 20]
    assert "X_tsne" not in read.obsm


def test_a_stored_graph_is_what_gets_mapped(adata):
    # Only the graph knows the kinds: the components are noise.
    adata.obsp["bbknn_distances"] = kneighbors_graph(adata.X, 14, mode="distance")
    adata.uns["bbknn"] = {"distances_key": "bbknn_distances"}
    with pytest.warns(
        CellsneWarning, match="holds 14 neighbours a cell, too few for perplexity 30"
    ):
        cellsne.tl.tsne(adata, neighbors_key="bbknn")
    beside = kneighbors_graph(adata.obsm["X_tsne"], 1).indices
    assert np.array_equal(adata.obs["kind"].iloc[beside], adata.obs["kind"])
    with pytest.raises(InputError, match="too few"):
        cellsne.tl.tsne(adata, neighbors_key="bbknn", perplexity=30)


def test_a_run_folder_gives_the_same_map_and_is_not_computed_twice(adata, tmp_path):
    expected = cellsne.tl.tsne(adata, copy=True, **SHORT)
    stamps = lambda: {path: path.stat().st_mtime_ns for path in tmp_path.glob("stages/*/*/**/*")}  # noqa: E731
    cellsne.tl.tsne(adata, out=tmp_path, **SHORT)
    first = stamps()
    cellsne.tl.tsne(adata, out=tmp_path, **SHORT)
    assert first and stamps() == first
    assert np.array_equal(adata.obsm["X_tsne"], expected.obsm["X_tsne"])
    assert adata.uns["tsne"] == expected.uns["tsne"]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"use_rep": "X_umap"}, InputError, "X, X_pca, X_scVI"),
        ({"n_pcs": 21}, InputError, "has 20 dimensions"),
        ({"n_components": 50}, InputError, "n_components cannot be 50"),
        ({"neighbors_key": "neighbors"}, InputError, "cellsne.pp.neighbors"),
        ({"neighbors_key": "neighbors", "out": "run"}, InputError, "Leave out one"),
        ({"perplexty": 5}, TypeError, "Did you mean perplexity"),
    ],
)
def test_mistakes_are_explained(adata, arguments, error, message):
    with pytest.raises(error, match=message):
        cellsne.tl.tsne(adata, **arguments)
