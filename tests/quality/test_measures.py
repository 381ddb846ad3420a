import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.stats import spearmanr
from sklearn.manifold import trustworthiness
from sklearn.metrics import adjusted_rand_score

from cellsne.compat.methods.map_clusters import find_clusters
from cellsne.quality.labels import read_column
from cellsne.quality.marker_estimates import marker_genes
from cellsne.quality.measures import measure, principal_plane, ranks_in
from cellsne.quality.reliability import Census, reliability


def blobs(cells, seed=0, classes=9):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(cells) % classes
    x = (4 * rng.normal(size=(classes, 12)))[labels] + rng.normal(size=(cells, 12))
    return x.astype(np.float32), labels


def brute_neighbors(x, k):
    return np.argsort(cdist(x, x) + np.diag(np.full(len(x), np.inf)))[:, :k]


def brute_kept(x, y, k):
    pairs = zip(brute_neighbors(x, k), brute_neighbors(y, k), strict=True)
    return np.mean([len(set(a) & set(b)) / k for a, b in pairs])


@pytest.mark.parametrize(
    ("cells", "dims", "error"), [(300, 1, 1e-4), (300, 3, 1e-4), (2000, 2, 0.01)]
)
def test_measures_match_brute_force_and_scikit_learn(cells, dims, error):
    x, labels = blobs(cells)
    y = x[:, :dims].copy()
    means = [pd.DataFrame(points).groupby(labels).mean().to_numpy() for points in (x, y)]

    found, perfect = measure(x, [y, x], read_column(pd.Series(labels)), threads=2)

    assert found.neighbors_kept == pytest.approx(brute_kept(x, y, 10), abs=error)
    assert found.trustworthiness == pytest.approx(trustworthiness(x, y, n_neighbors=10), abs=error)
    assert found.distance_correlation == pytest.approx(spearmanr(pdist(x), pdist(y))[0], abs=error)
    assert found.class_neighbors_kept == pytest.approx(brute_kept(*means, 3))
    assert list(vars(perfect).values()) == pytest.approx([1, 1, 1, 1], abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_tied_distances_share_the_best_rank_on_any_thread_count(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(4, size=(rng.integers(5, 700), rng.integers(1, 6))).astype(np.float32)
    cells, others = np.arange(5), rng.integers(len(x), size=(5, 7))
    distances = cdist(x[cells], x)
    nearer = (distances[:, None] < np.take_along_axis(distances, others, 1)[..., None]).sum(axis=2)
    for threads in (1, 3):
        np.testing.assert_array_equal(ranks_in(x, cells, others, threads), np.maximum(nearer, 1))


def test_linear_comparison_matches_scikit_learns_pca():
    from sklearn.decomposition import PCA

    x, _ = blobs(400)
    expected = PCA(2).fit_transform(x)
    np.testing.assert_allclose(pdist(principal_plane(x + 5, 2)), pdist(expected), atol=1e-3)


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_census_is_near_the_true_count_despite_an_outlier(dims):
    rng = np.random.default_rng(0)
    positions = rng.normal(size=(3000, dims)).astype(np.float32)
    positions[-1] = 1e6
    held = rng.integers(20, 1000, size=200)
    radii = np.sort(cdist(positions[:200], positions))[np.arange(200), held]
    errors = np.abs(Census(positions).within(positions[:200], radii) / held - 1)
    assert np.median(errors) < 0.05
    assert errors.max() < 0.5


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_reliability_is_high_for_a_perfect_map_and_low_for_a_random_one(dims):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, dims)).astype(np.float32)
    neighbors = brute_neighbors(x, 15)
    neighbors[::2, 8:] = -1
    assert reliability(x, neighbors).mean() > 0.95
    assert reliability(rng.permutation(x), neighbors).mean() < 0.12


@pytest.mark.parametrize("cells", [2, 3, 12])
def test_a_handful_of_coincident_cells_get_finite_scores(cells):
    x = np.repeat(np.float32([[0, 0], [1, 0]]), [cells - 1, 1], axis=0)
    neighbors = brute_neighbors(x, cells - 1)
    clusters = read_column(pd.Series(find_clusters(x, neighbors)).astype("category"))
    assert np.isfinite(reliability(x, neighbors)).all()
    assert measure(x, [x], clusters)[0].neighbors_kept == 1


def test_clusters_and_markers_recover_planted_groups():
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(5), [300, 200, 150, 100, 40])
    expression = rng.normal(size=(len(labels), 20)) + 8 * np.eye(20)[labels + 3]
    positions = (rng.normal(size=(len(labels), 2)) + 20 * labels[:, None]).astype(np.float32)
    loadings = np.linalg.svd(expression - expression.mean(axis=0), full_matrices=False)[2][:6].T

    clusters = find_clusters(positions, brute_neighbors(expression, 15))
    markers = marker_genes(read_column(pd.Series(clusters)), expression @ loadings, loadings, 1)

    assert adjusted_rand_score(labels, clusters) == 1
    assert markers.ravel().tolist() == [3, 4, 5, 6, 7]
