import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from cellsne import TSNE
from cellsne.embedding.tsne import fit
from cellsne.embedding.tsne.gaps import close_gaps
from cellsne.settings.mapping import MapSettings
from tests.support.maps import blobs, brute_kl, distances_kept, mapped, neighbors_kept


def fill(y):
    low = y[:, :2].min(axis=0)
    side = np.ptp(y[:, :2], axis=0).max()
    return np.count_nonzero(np.histogram2d(*(y[:, :2] - low).T, 64, [(0, side)] * 2)[0]) / 64**2


def scattered_islands(seed, dims, apart):
    """Islands of very unequal size and shape, and a few strays."""
    rng = np.random.default_rng(seed)
    sizes = np.maximum(rng.dirichlet(np.full(rng.integers(3, 25), 0.7)) * 6000, 30).astype(int)
    places = rng.permutation(np.argwhere(np.ones([6] * dims)))[: len(sizes) + 4] * apart
    sizes = np.r_[sizes, 1, 1, 1, 1]
    island = np.repeat(np.arange(len(sizes)), sizes)
    extent = sizes[:, None] ** (1 / dims) * rng.uniform(0.7, 1.4, (len(sizes), dims))
    noise = rng.uniform(-0.5, 0.5, (len(island), dims))
    return (places[island] + extent[island] * noise).astype(np.float32), island


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("dims", "apart"), [(2, 200), (2, 20_000), (3, 150)])
def test_islands_stay_rigid_and_apart_however_far_they_were(seed, dims, apart):
    y, island = scattered_islands(seed, dims, apart)
    closed = close_gaps(y, lambda _: 1.0)
    assert fill(closed) > 0.17 > 2 * fill(y)
    members = [np.flatnonzero(island == each) for each in range(island.max() + 1)]
    for cells in members:
        np.testing.assert_allclose(pdist(closed[cells[:200]]), pdist(y[cells[:200]]), atol=0.03)
    # Cells lie about 1 apart within an island.
    gap = min(cdist(closed[cells], closed[cells[-1] + 1 :]).min() for cells in members[:-1])
    assert gap > 1.5


@pytest.mark.parametrize("settings", [{}, {"dims": 3}, {"dof": 0.5}])
def test_far_apart_types_fill_the_picture_and_the_kl_is_that_of_the_closed_map(settings):
    x = blobs(2400, 20, clusters=24, separation=30)[0]
    drifted, closed = mapped(x, close_gaps=False, **settings), mapped(x, **settings)
    assert fill(closed.positions) > 0.17 > 3 * fill(drifted.positions)
    assert neighbors_kept(drifted.positions, closed.positions) > 0.997
    assert distances_kept(x, closed.positions) > distances_kept(x, drifted.positions) - 0.05
    p = fit.affinities(x, MapSettings()).toarray()
    wanted = brute_kl(p, closed.positions, dof=settings.get("dof", 1))
    assert closed.kl == pytest.approx(wanted, rel=0.01) and wanted > 1.03 * drifted.kl
    assert np.array_equal(mapped(x, threads=2, **settings).positions, closed.positions)


def test_closing_past_the_least_fill_stops_where_the_kl_would_rise():
    y = scattered_islands(1, 2, 200)[0]
    free, held = close_gaps(y, lambda _: 1.0), close_gaps(y, lambda moved: 1 / np.ptp(moved))
    assert 0.2 < fill(held) < 0.22 < fill(free)


def test_a_full_map_is_left_alone():
    y = np.random.default_rng(0).uniform(0, 100, (5000, 2)).astype(np.float32)
    assert close_gaps(y, lambda _: 1.0) is y


def test_a_long_map_is_turned_to_the_diagonal_unless_its_start_was_given():
    y = np.random.default_rng(0).uniform(0, [300, 30], (4000, 2)).astype(np.float32)
    turned = close_gaps(y, lambda _: 1.0)
    assert fill(turned) > 1.4 * fill(y)
    np.testing.assert_allclose(pdist(turned[:300]), pdist(y[:300]), atol=1e-3)
    x, labels = blobs(900, clusters=3, separation=20)
    start = np.c_[labels, 0.01 * x[:, 0]]
    assert np.ptp(TSNE(init=start).fit_transform(x), axis=0) @ [1, -1.5] > 0


@pytest.mark.parametrize(
    "settings", [{"preset": "classic"}, {"exaggeration": 4}, {"dims": 1}, {"n_iter": 0}]
)
def test_other_recipes_keep_their_gaps(settings):
    x = blobs(400, separation=20)[0]
    kept = mapped(x, close_gaps=False, **settings).positions
    assert np.array_equal(mapped(x, **settings).positions, kept)
