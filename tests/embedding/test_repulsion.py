import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellsne.core.thread_team import ThreadTeam
from cellsne.embedding.tsne.barnes_hut import BarnesHut
from cellsne.kernels.vector.memory import column
from tests.support.maps import blobs, brute_repulsion, relative_error, tree_repulsion


@pytest.mark.parametrize(("dims", "dof"), [(2, 1), (3, 1), (2, 0.6), (2, 4)])
def test_tree_matches_brute_force_at_theta_zero(dims, dof):
    y = blobs(1500, dims, separation=10)[0]
    (force, z), (true_force, true_z) = tree_repulsion(y, 0, dof), brute_repulsion(y, dof)
    assert relative_error(force, true_force) < 1e-5
    assert z == pytest.approx(true_z, rel=1e-5)


@pytest.mark.parametrize(("dims", "dof"), [(2, 1), (3, 1), (2, 0.6), (2, 4)])
def test_the_error_is_small_and_falls_with_the_cube_of_theta(dims, dof):
    y = 3 * blobs(3000, dims, clusters=12)[0]
    true_force, true_z = brute_repulsion(y, dof)
    (usual, z), (finer, _) = (tree_repulsion(y, theta, dof) for theta in (0.5, 0.25))
    assert 1e-4 < relative_error(usual, true_force) < 0.02
    assert relative_error(finer, true_force) < relative_error(usual, true_force) / 6
    assert z == pytest.approx(true_z, rel=3e-3)


def awkward_maps():
    rng = np.random.default_rng(1)
    cloud = rng.normal(0, 5, (2000, 2))
    yield "four places", cloud[rng.integers(4, size=2000)]
    yield "a far outlier", np.vstack([cloud, [[1e9, -1e9]]])
    yield "a line", cloud * [1, 0]
    yield "a speck", cloud * 1e-6
    yield "every scale", cloud * 2.0 ** rng.integers(-20, 20, (2000, 1))
    yield "unequal clusters", np.vstack([cloud[:1950] / 100, cloud[:50] * 10])
    yield "far from the origin", cloud + 1e4


@pytest.mark.parametrize("y", [pytest.param(y, id=name) for name, y in awkward_maps()])
def test_awkward_maps_get_the_right_forces(y):
    y = y.astype(np.float32)
    true_force, true_z = brute_repulsion(y)
    # Where a crowd's forces nearly cancel, the error is a larger share of what is left.
    for theta, bound in ((0.5, 0.08), (0.25, 0.01), (0, 1e-4)):
        force, z = tree_repulsion(y, theta)
        assert relative_error(force, true_force) < bound
        assert z == pytest.approx(true_z, rel=5e-3)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(cells=st.integers(2, 300), places=st.integers(2, 300), seed=st.integers(0, 2**16))
def test_any_small_map_with_ties_is_exact_at_theta_zero(cells, places, seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 3, (places, 2)).astype(np.float32)[np.arange(cells) % places]
    (force, z), (true_force, true_z) = tree_repulsion(y, 0), brute_repulsion(y)
    np.testing.assert_allclose(force, true_force, atol=1e-4)
    assert z == pytest.approx(true_z, rel=1e-4)


def test_any_number_of_threads_gives_the_same_bits():
    y = 5 * blobs(20_000, 2, clusters=20)[0]
    force, z = tree_repulsion(y, 0.5)
    for threads in (2, 3, 16):
        other_force, other_z = tree_repulsion(y, 0.5, threads=threads)
        assert z == other_z
        np.testing.assert_array_equal(force, other_force)


@pytest.mark.parametrize(("jitter", "is_kept"), [(0.02, True), (3, False)])
def test_a_moved_map_keeps_its_tree_only_while_that_fits_and_gets_the_right_forces(jitter, is_kept):
    before = 3 * blobs(3000, 2, clusters=12)[0]
    y = (1.02 * before + np.random.default_rng(0).normal(1, jitter, before.shape)).astype("f")
    positions, force = column(len(y), 2), column(len(y), 2)
    with ThreadTeam(1) as team:
        repel = BarnesHut(*y.shape, 0.5, None, team)
        for each in (before, y):
            positions["value"][: len(y)] = each
            scale, _ = repel(positions, force)
    np.testing.assert_array_equal(repel.anchor["value"][: len(y)], before if is_kept else y)
    true_force, true_z = brute_repulsion(y)
    assert relative_error(force["value"][: len(y)], true_force) < 0.02
    assert 1 / scale == pytest.approx(true_z, rel=3e-3)
