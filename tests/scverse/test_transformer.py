import numpy as np
import pytest
from sklearn import neighbors
from sklearn.cluster import DBSCAN
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from cellsne import KNeighborsTransformer, pp
from tests.support.scanpy_calls import logged


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "chebyshev"])
def test_graphs_are_scikit_learns(mode, metric):
    x, new = np.split(np.random.default_rng(0).normal(size=(230, 8)), [200])
    given = {"n_neighbors": 6, "mode": mode, "metric": metric}
    ours, theirs = KNeighborsTransformer(**given), neighbors.KNeighborsTransformer(**given)
    for method, rows in (("fit_transform", x), ("transform", new)):
        found, expected = (getattr(each, method)(rows) for each in (ours, theirs))
        np.testing.assert_array_equal(found.indices, expected.indices)
        np.testing.assert_allclose(found.data, expected.data, atol=1e-5)


def test_it_passes_scikit_learns_checks_and_feeds_a_pipeline():
    check_estimator(KNeighborsTransformer(n_neighbors=3))
    x = np.random.default_rng(0).normal(size=(100, 3)) + 20 * (np.arange(100) % 2)[:, None]
    ours, theirs = (
        make_pipeline(kind(n_neighbors=15), DBSCAN(3, metric="precomputed")).fit_predict(x)
        for kind in (KNeighborsTransformer, neighbors.KNeighborsTransformer)
    )
    np.testing.assert_array_equal(ours, theirs)
    assert ours[:4].tolist() == [0, 1, 0, 1]


def test_scanpy_searches_with_it():
    sc = pytest.importorskip("scanpy")
    adata = logged()
    pp.pca(adata)
    # The Gaussian kernel spares the compiling of umap-learn.
    sc.pp.neighbors(adata, method="gauss", key_added="theirs")
    sc.pp.neighbors(adata, method="gauss", transformer=KNeighborsTransformer())
    ours, theirs = adata.obsp["distances"], adata.obsp["theirs_distances"]
    assert abs(ours.multiply(theirs > 0) - theirs).max() < 1e-4
    assert adata.uns["neighbors"]["params"] == adata.uns["theirs"]["params"]
