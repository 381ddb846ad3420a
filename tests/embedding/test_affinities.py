import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import entr
from sklearn.manifold._t_sne import _joint_probabilities_nn
from sklearn.neighbors import kneighbors_graph

from cellsne import CellsneWarning
from cellsne.embedding.tsne.fit import affinities
from cellsne.embedding.tsne.sigma import conditional, find_sigma
from cellsne.settings.mapping import MapSettings
from tests.support.maps import blobs, brute_conditional, mapped


def entropies(squared, perplexity):
    p = conditional(np.sqrt(np.sort(squared, axis=1)).astype(np.float32), perplexity)
    np.testing.assert_allclose(p.sum(axis=1), 1, rtol=1e-5)
    return entr(p.astype(float)).sum(axis=1)


@pytest.mark.parametrize(("level", "width"), [(100, 1e-2), (1e-12, 1e-14), (0, 1e30), (1e20, 1e19)])
def test_entropy_meets_the_target_at_any_scale(level, width):
    squared = level + width * np.random.default_rng(0).random((200, 90))
    np.testing.assert_allclose(entropies(squared, 30), np.log(30), atol=1e-4)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(k=st.integers(3, 200), share=st.floats(0.05, 0.95), tail=st.floats(0.01, 12))
def test_entropy_meets_the_target_for_any_spread_of_distances(k, share, tail):
    squared = np.random.default_rng(k).lognormal(0, tail, (20, k))
    perplexity = 1 + share * (k - 1)
    np.testing.assert_allclose(entropies(squared, perplexity), np.log(perplexity), atol=1e-4)


def test_rows_that_no_sigma_fits_get_equal_weights():
    distances = np.full((3, 90), 7, np.float32)
    distances[1, 40:], distances[2, 10:] = 9, np.inf
    expected = [np.r_[np.ones(n), np.zeros(90 - n)] / n for n in (90, 40, 10)]
    np.testing.assert_allclose(conditional(distances, 30), expected, rtol=1e-6)
    assert find_sigma(distances, 30)[1].tolist() == [90, 40, 10]


def test_unreachable_cells_are_counted_and_reported():
    x = blobs(300)[0]
    x[:50] = 100
    with pytest.warns(CellsneWarning, match="50 of 300 cells"):
        assert mapped(x, n_iter=1).widths.unreachable == 50


def test_p_of_several_blocks_matches_scikit_learn():
    x = blobs(9000, 8)[0]
    p = affinities(x, MapSettings(perplexity=10), threads=2)
    graph = kneighbors_graph(x.astype(float), 30, mode="distance").power(2)
    assert abs(p - _joint_probabilities_nn(graph, 10, 0)).sum() < 1e-4
    assert (p != p.T).nnz == 0
    assert p.sum(dtype=float) == pytest.approx(1, abs=1e-6)


def test_multi_scale_p_is_the_weighted_sum_of_its_scales():
    x = blobs(400, separation=1)[0]
    p = affinities(x, MapSettings(perplexity=(5, 40), perplexity_weights=(3, 1))).toarray()
    mixed = 0.75 * brute_conditional(x, 120, 5) + 0.25 * brute_conditional(x, 120, 40)
    assert np.abs(p - (mixed + mixed.T) / 800).sum() < 1e-4
