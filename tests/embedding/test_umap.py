import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr
from sklearn.neighbors import NearestNeighbors

from cellsne.analysis.connectivities import fuzzy_graph
from cellsne.core.blocks import InMemory
from cellsne.embedding.umap.curve import fit_curve
from cellsne.embedding.umap.descent import Descent, lay_out
from cellsne.embedding.umap.start import random_start, spectral_start
from tests.support.maps import blobs, finite_differences, relative_error

HOW = Descent(a=1.577, b=0.895, n_epochs=120)


def graph_of(x, k=14):
    distances, indices = NearestNeighbors(n_neighbors=k).fit(x).kneighbors()
    return fuzzy_graph(indices, distances).to_scipy(len(x))


@pytest.mark.parametrize(("dims", "min_dist"), [(2, 0.1), (3, 0.5)])
def test_mean_step_follows_the_gradient_of_umaps_cross_entropy(dims, min_dist):
    """Each end of an edge pulls both cells, and each draw of it brings five negative samples."""
    graph = graph_of(blobs(60, clusters=2)[0], k=6)
    weights, (a, b) = graph.toarray(), fit_curve(min_dist, 1)
    start = np.random.default_rng(0).permutation(np.argwhere(np.ones([8] * dims)))[:60] / 0.7
    degree = weights.sum(axis=1, keepdims=True)

    def cost(y):
        near = cdist(y, y, "sqeuclidean") + np.eye(60)
        # A negative sample moves only the cell that drew it.
        far = cdist(y, start, "sqeuclidean") + 1e9 * np.eye(60)
        repelled = 5 * degree / 60 * np.log1p(1 / (a * far**b))
        return (weights * np.log1p(a * near**b)).sum() + repelled.sum()

    epochs, rate = 8000, 8e-6
    moved = lay_out(graph, start, Descent(a=a, b=b, n_epochs=epochs, learning_rate=rate)) - start
    wanted = -finite_differences(cost, start)
    scale = (moved * wanted).sum() / np.square(wanted).sum()
    left = 1 - np.arange(epochs) / epochs
    assert scale == pytest.approx((rate * left**2 / (1 - 0.8 * left)).sum(), rel=0.15)
    assert relative_error(moved, scale * wanted) < 0.1


def test_same_bits_on_any_threads_and_for_any_order_of_a_rows_entries():
    x = blobs(5000)[0]
    graph, start = graph_of(x), x[:, :2]
    before = graph.copy()
    one = lay_out(graph, start, HOW)
    assert np.array_equal(graph.indices, before.indices) and np.array_equal(graph.data, before.data)
    assert np.array_equal(lay_out(graph.sorted_indices(), start, HOW, InMemory(3)), one)


class Interrupted:
    threads, saved = 1, None

    def __init__(self, *stops):
        self.stops, self.epochs = stops, []

    def save(self, step, state):
        self.saved = state

    def restore(self):
        return self.saved

    def advance(self, done, total):
        self.epochs.append(done)
        if done in self.stops:
            raise KeyboardInterrupt


def test_stopped_descent_resumes_to_the_same_bits_and_repeats_no_epoch():
    x = blobs(700)[0]
    graph, workspace = graph_of(x), Interrupted(7, 63)
    for _ in workspace.stops:
        with pytest.raises(KeyboardInterrupt):
            lay_out(graph, x[:, :2], HOW, workspace)
    assert np.array_equal(lay_out(graph, x[:, :2], HOW, workspace), lay_out(graph, x[:, :2], HOW))
    assert workspace.epochs == list(range(1, 121))


def test_cells_without_edges_stay_and_a_hub_stays_finite():
    star = sparse.lil_array((2000, 2000), dtype=np.float32)
    star[0, 1:1990] = star[1:1990, 0] = 1
    start = random_start(2000, 2, 0)
    start[:2] = [[0, 0], [1, 1]]
    found = lay_out(star.tocsr(), start, HOW)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found[1990:], 10 * start[1990:], rtol=1e-6)
    assert np.isfinite(lay_out(sparse.csr_array((5, 5)), start[:5], HOW)).all()


def test_spectral_start_unrolls_each_part_and_keeps_the_parts_apart():
    along = np.linspace(0, 3 * np.pi, 400)
    spiral = np.c_[np.cos(along), np.sin(along), along / 5]
    start = spectral_start(graph_of(np.vstack([spiral, spiral[:200] + 50])), 2, 0)
    assert abs(spearmanr(start[:400, 0], along).statistic) > 0.99
    assert abs(spearmanr(start[400:, 0], along[:200]).statistic) > 0.99
    assert cdist(start[:400], start[400:]).min() > 0.4
