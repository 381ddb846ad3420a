import inspect
import pickle
import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.metrics import pairwise_distances, silhouette_score
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors
from sklearn.utils.estimator_checks import parametrize_with_checks

from cellsne import UMAP, CellsneWarning, InputError
from cellsne.embedding.umap.curve import fit_curve
from tests.support.maps import blobs, neighbors_kept

X, LABELS = blobs(300)
X.flags.writeable = False


@pytest.fixture(scope="module")
def umap_learn():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("umap.umap_")


@pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")
@parametrize_with_checks([UMAP(n_epochs=12)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_parameters_have_umap_learns_names_and_defaults(umap_learn):
    ours, theirs = (inspect.signature(each).parameters for each in (UMAP, umap_learn.UMAP))
    assert list(ours)[:4] == list(theirs)[:4]
    assert set(ours) - set(theirs) == {"checkpoints"}
    for name in set(ours) - {"checkpoints", "random_state", "init"}:
        assert ours[name].default == theirs[name].default, name


@pytest.mark.parametrize(("min_dist", "spread"), [(0, 1), (0.1, 1), (0.5, 1), (1, 1), (0.3, 2.5)])
def test_curve_matches_umap_learns(umap_learn, min_dist, spread):
    wanted = umap_learn.find_ab_params(spread, min_dist)
    np.testing.assert_allclose(fit_curve(min_dist, spread), wanted, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"local_connectivity": 2.5}, {"local_connectivity": 0.0}, {"set_op_mix_ratio": 0.3}],
)
def test_graph_matches_umap_learns(umap_learn, options):
    distances, indices = NearestNeighbors(n_neighbors=15).fit(X).kneighbors(X)
    distances[:, 0] = 0
    given = {"knn_indices": indices, "knn_dists": distances.astype(np.float32)}
    wanted = umap_learn.fuzzy_simplicial_set(X, 15, None, "euclidean", **given, **options)[0]
    assert abs(UMAP(n_epochs=0, **options).fit(X).graph_ - wanted).max() < 1e-3


@pytest.mark.filterwarnings("ignore")
def test_keeps_neighbors_and_classes_as_well_as_umap_learn(umap_learn):
    x, digit = load_digits(return_X_y=True)
    distances, indices = NearestNeighbors(n_neighbors=15).fit(x).kneighbors(x)
    theirs = umap_learn.UMAP(random_state=0, precomputed_knn=(indices, distances)).fit_transform(x)
    ours = UMAP().fit_transform(x)
    assert neighbors_kept(x, ours) > neighbors_kept(x, theirs) - 0.015
    own = [KNeighborsClassifier(20).fit(y, digit).score(y, digit) for y in (ours, theirs)]
    assert own[0] > own[1] - 0.015


def test_new_rows_land_in_their_class_whatever_comes_with_them():
    x, digit = load_digits(return_X_y=True)
    fitted = pickle.loads(pickle.dumps(UMAP(n_epochs=150).fit(x[::2])))
    placed = fitted.transform(x[1::2])
    assert (
        KNeighborsClassifier().fit(fitted.embedding_, digit[::2]).score(placed, digit[1::2]) > 0.94
    )
    assert np.array_equal(fitted.transform(x[1::2][37:40]), placed[37:40])
    assert np.array_equal(fitted.transform(x[::2]), fitted.embedding_)
    assert np.isfinite(fitted.transform(x[:1] + 1e6)).all()


def test_every_form_of_the_same_distances_gives_the_same_graph():
    wanted, distances = UMAP(n_epochs=0).fit(X).graph_, pairwise_distances(X.astype(float))
    search = NearestNeighbors(n_neighbors=20).fit(X)
    for given, options in [
        (sparse.csr_array(X), {}),
        (distances, {"metric": "precomputed"}),
        (search.kneighbors_graph(mode="distance"), {"metric": "precomputed"}),
        (X, {"metric": "minkowski", "metric_kwds": {"p": 2}}),
        (X, {"precomputed_knn": search.kneighbors(X)[::-1]}),
    ]:
        fitted = UMAP(n_epochs=100, **options).fit(given)
        assert abs(fitted.graph_ - wanted).max() < 1e-3
        assert silhouette_score(fitted.embedding_, LABELS) > 0.6


@pytest.mark.parametrize(
    "options",
    [
        {"init": "random"},
        {"init": X[:, :2]},
        {"n_components": 1},
        {"n_components": 5},
        {"metric": "cosine"},
    ],
)
def test_other_starts_and_dimensions_find_the_clusters(options):
    found = UMAP(**options).fit_transform(X)
    assert found.shape == (300, options.get("n_components", 2))
    assert KNeighborsClassifier().fit(found, LABELS).score(found, LABELS) > 0.98


def test_min_dist_sets_how_tightly_neighbors_pack():
    def gap(min_dist):
        found = UMAP(min_dist=min_dist).fit_transform(X)
        return np.median(NearestNeighbors(n_neighbors=1).fit(found).kneighbors()[0])

    assert gap(0.01) < gap(0.3) < gap(0.9)


def test_classes_part_noise_only_when_they_are_given():
    rng = np.random.default_rng(0)
    noise, classes = rng.normal(size=(400, 10)), rng.choice(["a", "b"], 400)
    assert abs(silhouette_score(UMAP().fit_transform(noise), classes)) < 0.05
    assert silhouette_score(UMAP().fit_transform(noise, classes), classes) > 0.5


def test_few_rows_and_copies_give_a_finite_layout():
    with pytest.warns(CellsneWarning, match="n_neighbors is 3 instead of 15"):
        assert np.isfinite(UMAP().fit_transform(X[:3])).all()
    assert np.isfinite(UMAP().fit_transform(np.tile(X[:4], (50, 1)))).all()


def test_fit_resumes_from_its_checkpoints(tmp_path, capsys):
    fitted = UMAP(n_epochs=120, checkpoints=tmp_path, verbose=True)
    first = fitted.fit_transform(X)
    assert "epoch 50 of 120" in capsys.readouterr().out
    assert np.array_equal(fitted.fit_transform(X), first)
    assert capsys.readouterr().out == "[UMAP] epoch 120 of 120\n"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_neighbors": 1}, "n_neighbors cannot be 1"),
        ({"min_dist": 2}, "above spread"),
        ({"a": 1.0}, "Only one of a and b"),
        ({"init": "pcaa"}, "init cannot be"),
        ({"init": np.zeros((3, 2))}, "The start has shape"),
        ({"learning_rate": float("nan")}, "learning_rate cannot be"),
        ({"random_state": -1}, "random_state"),
        ({"metric": "precomputed"}, "must be square"),
        ({"precomputed_knn": (np.zeros((300, 5), int), np.zeros((300, 5)))}, "15 neighbours"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(InputError, match=message):
        UMAP(**options).fit(X)
