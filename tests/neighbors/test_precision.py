import numpy as np
import pytest
from scipy.spatial import KDTree

import cellsne
from cellsne import TSNE, UMAP, CellsneWarning, InputError
from cellsne.core.blocks import InMemory
from cellsne.embedding.tsne.fit import as_rows, find_neighbors
from cellsne.settings.mapping import MapSettings
from tests.support.maps import blobs, neighbors_kept
from tests.support.reports import diagnosed, points

X = blobs(300)[0].astype(np.float64)


def with_value(value):
    x = X.copy()
    x[17, 3] = value
    return x


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("estimator", [TSNE, UMAP])
def test_a_value_that_would_erase_all_other_distances_is_named(estimator, kind, metric):
    with pytest.raises(InputError, match="Row 17 holds a value of size"):
        estimator(metric=metric).fit(with_value(1e30).astype(kind))


def test_such_a_value_is_named_in_new_rows_too():
    with pytest.raises(InputError, match="Row 17 holds a value of size 1e"):
        TSNE(n_iter=10).fit(X).transform(with_value(-1e30))


@pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")
@pytest.mark.parametrize("value", [1e10, 1e21])
def test_a_lesser_outlier_leaves_the_others_their_neighbors(value):
    x = with_value(value)
    found = find_neighbors(InMemory(), as_rows(x), len(x), MapSettings()).nearest(10)[0]
    assert (found == KDTree(x).query(x, 11)[1][:, 1:]).mean() > 0.99


@pytest.mark.parametrize("estimator", [TSNE, UMAP])
@pytest.mark.parametrize("offset", [1e9, np.eye(10)[2] * 1e9])
def test_rows_far_from_the_origin_are_mapped_as_if_near_it(estimator, offset):
    near, far = estimator().fit(X[:250]), estimator().fit(X[:250] + offset)
    kept = [
        neighbors_kept(X, np.vstack([each.embedding_, each.transform(X[250:] + shift)]))
        for each, shift in ((near, 0), (far, offset))
    ]
    assert kept[1] == pytest.approx(kept[0], abs=0.03)


def test_an_offset_that_cannot_be_taken_out_is_named(tmp_path):
    with pytest.raises(InputError, match=r"around 1e\+09 and differ by only"):
        TSNE(metric="cosine").fit(X + 1e9)
    with pytest.raises(InputError, match="subtract each column's mean"):
        cellsne.run(points(X / 100 + 1e9), tmp_path, use_rep="X")


def test_diffuse_cells_that_the_search_served_badly_are_named(tmp_path):
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(200, 3)), 1e-3 * rng.normal(size=(17_000, 3))])
    with pytest.warns(CellsneWarning, match="cells that lie most apart"):
        run = cellsne.run(points(x), tmp_path, use_rep="X", n_iter=10)
    found, distances = run["neighbors"].nearest()
    cells = np.argsort(-distances[:, -1])[:64]
    true = KDTree(x).query(x[cells], 91)[1]
    recall = np.mean([np.isin(*pair) for pair in zip(found[cells], true, strict=True)])
    assert run["neighbors"].recall > 0.95 > 0.75 > recall
    assert run["neighbors"].sparse_recall == pytest.approx(recall, abs=0.02)
    assert "outlying cells" in diagnosed(run)["low_recall"].title
