import numpy as np
import pytest
from scipy import sparse
from sklearn.manifold import trustworthiness
from sklearn.metrics import adjusted_rand_score

from cellsne import InputError, pp, tl
from tests.support.scanpy_calls import logged, modularity


@pytest.fixture
def adata():
    adata = logged()
    pp.pca(adata, 10)
    pp.neighbors(adata)
    return adata


@pytest.mark.parametrize("resolution", [0.3, 1, 3])
def test_leiden_reaches_scanpys_modularity_and_numbers_from_the_largest(adata, resolution):
    sc = pytest.importorskip("scanpy")
    given = {"flavor": "igraph", "n_iterations": 2, "directed": False}
    tl.leiden(adata, resolution, **given)
    sc.tl.leiden(adata, resolution, key_added="theirs", **given)
    graph, ours = adata.obsp["connectivities"], adata.obs["leiden"]
    theirs = modularity(graph, adata.obs["theirs"], resolution)
    assert modularity(graph, ours, resolution) > theirs - 0.005
    assert list(ours.cat.categories) == [str(number) for number in range(ours.nunique())]
    assert ours.value_counts(sort=False).is_monotonic_decreasing
    assert adata.uns["leiden"] == adata.uns["theirs"]


def test_leiden_splits_the_groups_that_it_is_restricted_to(adata):
    tl.leiden(adata, 0.1, restrict_to=("batch", ["one"]))
    found, is_one = adata.obs["leiden_R"], adata.obs["batch"] == "one"
    assert list(found.cat.categories) == ["one,0", "one,1", "one,2", "one,3", "two"]
    assert (found[~is_one] == "two").all()
    assert adjusted_rand_score(found[is_one], adata.obs["kind"][is_one]) == 1


def test_leiden_takes_graphs_with_one_way_edges_loops_and_lone_cells(adata):
    one_way = sparse.lil_matrix(adata.obsp["distances"] > 0)
    one_way[0], one_way[:, 0] = 0, 0
    one_way.setdiag(1)
    tl.leiden(adata, adjacency=one_way)
    assert (adata.obs["leiden"] == adata.obs["leiden"].iloc[0]).sum() == 1
    assert adata.obs.groupby("leiden", observed=True)["kind"].nunique().max() == 1
    adata.obsp["mine"] = sparse.csr_matrix(one_way).multiply(np.arange(1, 401)).tocsr()
    tl.leiden(adata, obsp="mine", use_weights=False, key_added="even")
    assert (adata.obs["even"] == adata.obs["leiden"]).all()
    with pytest.raises(InputError, match="directed=True"):
        tl.leiden(adata, adjacency=one_way, directed=True)
    with pytest.raises(InputError, match="negative"):
        tl.leiden(adata, adjacency=-adata.obsp["distances"])
    tl.leiden(adata, adjacency=sparse.csr_matrix((400, 400)))
    assert adata.obs["leiden"].nunique() == 400


@pytest.mark.parametrize("start", [None, "spectral", "random", "paga", "mine"])
def test_umap_keeps_neighbours_from_any_start(adata, start):
    adata.obsm["mine"] = adata.obsm["X_pca"][:, 1:3]
    if start == "paga":
        sc = pytest.importorskip("scanpy")
        adata.obs["part"] = (adata.obs["kind"].astype(str) + adata.obs["batch"].astype(str)).astype(
            "category"
        )
        sc.tl.paga(adata, "part")
        sc.pl.paga(adata, plot=False)
    before = adata.obsp["connectivities"].copy()
    tl.umap(adata, init_pos=start)
    assert trustworthiness(adata.obsm["X_pca"], adata.obsm["X_umap"]) > 0.95
    # What umap-learn fits for Scanpy's defaults.
    assert adata.uns["umap"]["params"] == pytest.approx({"a": 0.583, "b": 1.334}, abs=1e-3)
    assert (adata.obsp["connectivities"] != before).nnz == 0


def test_umap_lays_out_a_subset_with_lone_cells_and_no_representation(adata):
    few = adata[::12].copy()
    del few.obsm["X_pca"]
    assert few.obsp["connectivities"].getnnz(axis=1).min() == 0
    tl.umap(few, 0.1, 1.0, 3, key_added="mine")
    assert few.obsm["mine"].shape == (34, 3) and np.isfinite(few.obsm["mine"]).all()
