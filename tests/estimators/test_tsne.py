import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import manifold
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import KNeighborsTransformer, kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_info

from cellsne import TSNE, CellsneWarning, InputError
from cellsne.estimators.parameters import ALIASES, MAP_SETTINGS

X, LABELS = make_blobs(200, 8, centers=4, random_state=0)
X.flags.writeable = False


def kl_by_scikit_learn(x, positions, **parameters):
    """The KL of given positions: scikit-learn starts from them, and all but stands still."""
    still = {"learning_rate": 1e-12, "early_exaggeration": 1, "max_iter": 251, "angle": 0.0}
    return manifold.TSNE(init=positions.copy(), **still, **parameters).fit(x).kl_divergence_


@pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")
@parametrize_with_checks([TSNE(max_iter=50)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_takes_scikit_learns_parameters_in_order_and_every_map_setting():
    theirs = [name for name in inspect.signature(manifold.TSNE).parameters if name != "n_iter"]
    ours = list(inspect.signature(TSNE).parameters)
    assert ours[: len(theirs)] == theirs
    assert {ALIASES.get(name, name) for name in ours} >= MAP_SETTINGS


def test_offers_scikit_learns_fitted_attributes_and_maps_as_well():
    ours, theirs = TSNE().fit(X), manifold.TSNE().fit(X)
    assert {name for name in vars(theirs) if name.endswith("_")} <= set(vars(ours))
    assert ours.n_iter_ == ours.history_[-1, 0] < 750
    assert ours.kl_divergence_ < 1.05 * theirs.kl_divergence_


@pytest.mark.parametrize(
    "metric",
    [
        {"metric": "euclidean"},
        {"metric": "cosine"},
        {"metric": "correlation"},
        {"metric": "manhattan"},
        {"metric": "minkowski", "metric_params": {"p": 3}},
        {"metric": lambda a, b: np.abs(a - b).max()},
    ],
    ids=lambda metric: getattr(metric["metric"], "__name__", metric["metric"]),
)
def test_each_metric_gives_the_cost_that_scikit_learn_computes(metric):
    fit = TSNE(perplexity=10, max_iter=300, angle=0, **metric).fit(X)
    distances = pairwise_distances(X, metric=metric["metric"], **metric.get("metric_params", {}))
    expected = kl_by_scikit_learn(distances, fit.embedding_, perplexity=10, metric="precomputed")
    assert fit.kl_divergence_ == pytest.approx(expected, rel=0.02)


def test_a_dense_matrix_a_graph_and_a_transformer_give_one_map():
    distances = pairwise_distances(X)
    tsne = TSNE(metric="precomputed", perplexity=10, max_iter=100)
    expected = tsne.fit_transform(distances)
    graph = kneighbors_graph(distances, 40, metric="precomputed", mode="distance")
    assert np.array_equal(tsne.fit_transform(graph.tocsc()), expected)
    steps = make_pipeline(KNeighborsTransformer(n_neighbors=30, metric="precomputed"), tsne)
    assert np.array_equal(steps.fit_transform(distances), expected)


def test_a_thin_graph_lowers_the_default_perplexity_and_refuses_a_typed_one():
    graph = kneighbors_graph(X, 10, mode="distance")
    with pytest.warns(CellsneWarning, match=r"holds 10 neighbours a cell, too few.*so 8 is used"):
        assert TSNE(metric="precomputed", max_iter=50).fit(graph).perplexity_ == 8
    with pytest.raises(InputError, match=r"too few for perplexity 30.*\n.*n_neighbors=91"):
        TSNE(metric="precomputed", perplexity=30).fit(graph)


def test_sparse_input_gives_the_dense_map_and_need_not_be_made_dense(monkeypatch):
    x = np.where(X > 0, X, 0)
    dense = TSNE(max_iter=300).fit(x)
    assert np.array_equal(TSNE(max_iter=300).fit_transform(sparse.csc_array(x)), dense.embedding_)
    monkeypatch.setattr("cellsne.neighbors.queries.MOST_DENSE_VALUES", 0)
    wide = TSNE(max_iter=300).fit(sparse.csr_array(x))
    assert wide.kl_divergence_ == pytest.approx(dense.kl_divergence_, rel=0.1)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan", "precomputed"])
def test_new_rows_land_in_their_own_cluster_after_a_pickle(metric):
    old, new = X[:150], X[150:]
    if metric == "precomputed":
        old, new = pairwise_distances(old), pairwise_distances(new, old)
    tsne = pickle.loads(pickle.dumps(TSNE(metric=metric, max_iter=300).fit(old)))
    beside = pairwise_distances(tsne.transform(new), tsne.embedding_).argmin(axis=1)
    assert np.array_equal(LABELS[beside], LABELS[150:])
    assert np.array_equal(tsne.transform(old), tsne.embedding_)


def test_pipeline_with_data_frames():
    frame = pd.DataFrame(X, columns=list("abcdefgh"), index=range(200, 400))
    steps = clone(make_pipeline(StandardScaler(), TSNE(3, max_iter=50)))
    mapped = steps.set_output(transform="pandas").fit_transform(frame)
    assert list(mapped.columns) == ["tsne0", "tsne1", "tsne2"]
    assert mapped.index.equals(frame.index)
    assert list(steps[-1].feature_names_in_) == list("abcdefgh")


def test_callback_watches_and_stops():
    seen = []

    def watch(step, kl, positions):
        seen.append((step, kl, positions))
        return step >= 100

    tsne = TSNE(callback=watch).fit(X)
    assert [step for step, *_ in seen] == [25, 50, 75, 100]
    assert tsne.n_iter_ == 100
    assert np.array_equal(seen[-1][2], tsne.embedding_)


def test_scikit_learns_stopping_rules_apply_after_the_early_phase():
    small = TSNE(preset="classic", min_grad_norm=1e3).fit(X)
    assert (small.n_iter_, small.stop_reason_) == (275, "the gradient fell below min_grad_norm")
    stuck = TSNE(learning_rate=1e-30, n_iter_without_progress=60).fit(X)
    assert 300 < stuck.n_iter_ < 400
    assert "had not fallen" in stuck.stop_reason_


@pytest.mark.filterwarnings("error")
def test_silent_and_without_side_effects_from_two_threads(capfd):
    expected = TSNE(max_iter=100, n_jobs=1).fit_transform(X)
    state = lambda: (threadpool_info(), numba.config.NUMBA_NUM_THREADS, np.random.get_state()[2])  # noqa: E731, NPY002
    before = state()
    with ThreadPoolExecutor(2) as pool:
        maps = list(pool.map(lambda n: TSNE(max_iter=100, n_jobs=n).fit_transform(X), [2, -1]))
    assert all(np.array_equal(found, expected) for found in maps)
    assert state() == before
    assert capfd.readouterr() == ("", "")
    TSNE(max_iter=50, verbose=1).fit(X)
    assert "step 50: KL" in capfd.readouterr().out


@pytest.mark.parametrize(
    "setting",
    [
        {"dof": 0.5},
        {"perplexity": [5, 40]},
        {"preset": "textbook"},
        {"density_weight": 0.2},
        {"method": "exact", "kernel": "gaussian"},
        {"init": np.random.default_rng(0).normal(size=(200, 2))},
        {"random_state": np.random.RandomState(1)},
    ],
    ids=lambda setting: "-".join(setting),
)
def test_other_settings_reach_the_map(setting):
    changed = TSNE(n_iter=90, **setting).fit_transform(X)
    assert np.isfinite(changed).all()
    assert not np.array_equal(changed, TSNE(n_iter=90).fit_transform(X))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"n_components": 50}, "n_components cannot be 50"),
        ({"angle": 2}, "angle cannot be 2"),
        ({"perplexity": 200}, "must be less than"),
        ({"max_iter": 300, "n_iter": 400}, "two names of one setting"),
        ({"n_jobs": 0}, "n_jobs cannot be 0"),
        ({"metric": None}, "metric cannot be None"),
        ({"metric": "precomputed"}, "must be square"),
        ({"metric": "precomputed", "init": "pca"}, "needs features"),
    ],
)
def test_mistakes_are_named_by_their_keyword(parameters, message):
    with pytest.raises(InputError, match=message):
        TSNE(**parameters).fit(X)
