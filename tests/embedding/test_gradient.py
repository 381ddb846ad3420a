import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.manifold import TSNE
from sklearn.manifold._t_sne import _joint_probabilities, _kl_divergence

from cellsne.core.blocks import InMemory
from cellsne.core.thread_team import ThreadTeam
from cellsne.embedding.tsne import attraction, fit, plan
from cellsne.embedding.tsne.density import DensityTerm
from cellsne.embedding.tsne.fit import affinities, affinities_of
from cellsne.kernels.team import new_job
from cellsne.kernels.tsne import descent
from cellsne.kernels.vector.memory import column
from cellsne.settings.mapping import MapSettings
from tests.support.maps import (
    blobs,
    brute_conditional,
    brute_kl,
    finite_differences,
    mapped,
    optimizer_at,
    relative_error,
)

X = blobs(45, separation=1)[0]
PLAIN = {"perplexity": 6, "theta": 0, "early_iter": 0}


def first_gradient(optimizer):
    optimizer.advance()
    return optimizer.gradient[np.argsort(optimizer.cell)]


@pytest.mark.parametrize(
    ("dims", "dof"),
    [(2, 1), (1, 1), (3, 1), (2, 0.6), (2, 3)],
)
def test_gradient_matches_finite_differences_of_the_kl(dims, dof):
    y, p = blobs(45, dims, seed=1, separation=2)[0], affinities(X, MapSettings(**PLAIN)).toarray()
    optimizer = optimizer_at(X, y, dof=dof, **PLAIN)
    assert optimizer.kl() == pytest.approx(brute_kl(p, y, dof=dof), rel=1e-5)
    true = finite_differences(lambda y: brute_kl(p, y, dof=dof), y)
    assert relative_error(first_gradient(optimizer), true) < 1e-4


@pytest.mark.parametrize("kernel", ["gaussian", "sne"])
def test_gaussian_gradients_match_finite_differences(kernel):
    y, p = blobs(45, 2, seed=1, separation=1)[0], brute_conditional(X, 44, 6)
    if kernel == "gaussian":
        p = (p + p.T) / 90
    optimizer = optimizer_at(X, y, method="exact", kernel=kernel, **PLAIN)
    true = finite_differences(lambda y: brute_kl(p, y, kernel), y)
    assert relative_error(first_gradient(optimizer), true) < 1e-4


@pytest.mark.parametrize("kernel", ["gaussian", "sne"])
def test_gaussian_maps_part_the_clusters_and_report_their_own_cost(kernel):
    x, labels = blobs(200, clusters=3, separation=1.5)
    fit, p = mapped(x, method="exact", kernel=kernel, perplexity=20), brute_conditional(x, 199, 20)
    p = p if kernel == "sne" else (p + p.T) / 400
    assert fit.kl == pytest.approx(brute_kl(p, fit.positions, kernel), rel=1e-3)
    assert fit.history[-1, 1] == pytest.approx(fit.kl, rel=1e-3)
    nearest = np.argsort(cdist(fit.positions, fit.positions), axis=1)[:, 1]
    assert (labels[nearest] == labels).mean() > 0.95


@pytest.mark.parametrize("dof", [1, 0.6])
def test_density_gradient_matches_finite_differences(dof):
    y, p = blobs(45, 2, seed=1, separation=2)[0], affinities(X, MapSettings(**PLAIN)).toarray()
    radii = np.random.default_rng(0).lognormal(size=45)

    def cost(y):
        squared = cdist(y, y, "sqeuclidean")
        w = (p > 0) * (1 + squared / dof) ** -dof
        in_map = np.log((w * squared).sum(axis=1) / w.sum(axis=1))
        return -0.3 * np.corrcoef(np.log(radii + 1e-3 * radii.mean()), in_map)[0, 1]

    def term(joint):
        return [DensityTerm(radii[joint.order.cell], 0.3)]

    plain, dense = (
        first_gradient(optimizer_at(X, y, terms, n_iter=0, dof=dof, **PLAIN))
        for terms in (lambda joint: (), term)
    )
    assert relative_error(dense - plain, finite_differences(cost, y)) < 1e-3


def test_exact_method_has_the_kl_of_scikit_learn():
    x = blobs(250, separation=2)[0]
    ours, theirs = (
        mapped(x, method="exact", n_iter=1000, preset="classic"),
        TSNE(method="exact", random_state=0).fit(x),
    )
    p = _joint_probabilities(squareform(squareform(cdist(x, x, "sqeuclidean"))), 30, 0)
    same_map = _kl_divergence(ours.positions.astype(float).ravel(), p, 1, 250, 2)[0]
    assert ours.kl == pytest.approx(same_map, rel=1e-4)
    assert ours.kl == pytest.approx(theirs.kl_divergence_, rel=0.03)


def test_thinned_edges_stay_symmetric_and_keep_their_expected_weight():
    joint = affinities_of(blobs(1000, separation=1)[0], MapSettings())
    with ThreadTeam(1) as team:
        edges = attraction.lay_out(joint, 0.01, team)
    thinned = np.zeros((1008, 1008))
    for bundle, (start, stop) in enumerate(zip(edges.start, edges.stop, strict=True)):
        rows = np.resize(edges.row[16 * bundle : 16 * bundle + 16], stop - start)
        weights = (edges.weight[start:stop].astype(np.uint32) << 16).view(np.float32)
        np.add.at(thinned, (rows, edges.neighbor[start:stop]), weights)
    cell = joint.order.cell
    thinned, whole = thinned[:1000, :1000], 1000 * joint.in_input_order().toarray()[cell][:, cell]
    np.testing.assert_array_equal(thinned, thinned.T)
    np.testing.assert_allclose(thinned[whole > 0.01], whole[whole > 0.01], rtol=0.004)
    assert thinned[whole <= 0.01].sum() == pytest.approx(whole[whole <= 0.01].sum(), rel=0.02)
    assert np.count_nonzero(thinned) < 0.6 * np.count_nonzero(whole)


def _dense(blocks, cells):
    dense = np.zeros((cells + 16, cells + 16))
    for edges in (block.to_edges() for block in blocks):
        for bundle, (start, stop) in enumerate(zip(edges.start, edges.stop, strict=True)):
            rows = np.resize(edges.row[16 * bundle : 16 * bundle + 16], stop - start)
            weights = (edges.weight[start:stop].astype(np.uint32) << 16).view(np.float32)
            np.add.at(dense, (rows, edges.neighbor[start:stop]), weights)
    return dense[:cells, :cells]


def test_sampled_edges_are_symmetric_unbiased_and_give_the_cost_of_the_whole_p():
    x, runner, chosen = blobs(5003, separation=1)[0], InMemory(2), MapSettings()
    graph = fit.find_neighbors(runner, fit.as_rows(x), len(x), chosen)
    widths = fit.find_bandwidths(runner, graph, chosen)
    joint = fit.as_needed(runner, graph, widths, plan.method(chosen, len(x)))
    sampled, cell = _dense(joint.blocks, len(x)), graph.order.cell
    p = affinities(x, chosen).tocoo()
    whole, floor = len(x) * p.toarray()[cell][:, cell], 0.25 / 30
    assert len(joint.blocks) > 1
    np.testing.assert_array_equal(sampled, sampled.T)
    assert not sampled[whole == 0].any()
    assert np.abs(sampled - whole).max() < 2 * floor
    for low, high in ((0, floor / 4), (floor / 4, floor), (floor, 3 * floor), (3 * floor, 1)):
        band = (low < whole) & (whole <= high)
        assert sampled[band].sum() == pytest.approx(whole[band].sum(), rel=0.02)
    assert np.count_nonzero(sampled) < 0.6 * np.count_nonzero(whole)

    done = fit.fit_map(x, MapSettings(n_iter=40))
    y = done.positions.astype(float)
    surprise = np.log1p(np.square(y[p.row] - y[p.col]).sum(axis=1))
    z = 2 * (1 / (1 + pdist(y, "sqeuclidean"))).sum()
    assert done.kl == pytest.approx(p.data @ (np.log(p.data) + surprise) + np.log(z), abs=2e-3)


def test_streamed_edges_give_the_map_of_held_ones():
    x, runner, chosen = blobs(9000)[0], InMemory(2), MapSettings(n_iter=30)
    rows = fit.as_rows(x)
    graph = fit.find_neighbors(runner, rows, len(x), chosen)
    given = (
        graph,
        fit.find_bandwidths(runner, graph, chosen),
        None,
        fit.find_start(runner, rows, len(x), chosen),
    )
    held, *others = (
        fit.embed(runner, *given, chosen, max_bytes=most) for most in (None, 2_000_000, 0)
    )
    for other in others:
        np.testing.assert_array_equal(other.positions, held.positions)
        np.testing.assert_array_equal(other.history, held.history)


def test_the_attraction_of_a_large_map_is_that_of_a_small_one():
    x, y = blobs(600)[0], blobs(600, 2, seed=1)[0]
    laid, found = optimizer_at(x, y)._attraction.held, []
    for cells in (600, descent._CACHED_CELLS + 1):
        positions, pull = column(cells, 2), column(cells, 2)
        positions["value"][:600] = y
        descent.attract(new_job([2]), laid, positions, None, pull, np.zeros(cells + 16, "f4"))
        found.append(pull["value"][:600])
    assert found[0].all()
    np.testing.assert_array_equal(*found)
