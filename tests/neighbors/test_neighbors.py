import os
import subprocess
import sys
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from cellsne import InputError, neighbors
from cellsne.core.blocks import InMemory
from cellsne.core.records import Rows
from cellsne.kernels.neighbors import residual_batch
from cellsne.kernels.neighbors.search import new_nearest, settle
from cellsne.neighbors import blocked, choose, metrics
from cellsne.neighbors.calibration import thresholds_for
from cellsne.neighbors.residual import Thresholds
from tests.support.maps import blobs


def search(x, k, threads=1, cuts=(), **options):
    rows = [Rows(x=part) for part in np.split(x.astype(np.float32), cuts)]
    return neighbors.search(InMemory(threads), rows, len(x), k, **options)


def true_distances(x, rows, metric="euclidean"):
    distances = cdist(x[rows].astype(float), x.astype(float), metric)
    distances[np.arange(len(rows)), rows] = np.inf
    return distances


def recall(x, indices, metric="euclidean"):
    rows = np.random.default_rng(9).choice(len(x), 600, replace=False)
    true = true_distances(x, rows, metric)
    bound = np.sort(true, axis=1)[:, indices.shape[1] - 1, None]
    return (np.take_along_axis(true, indices[rows], 1) <= bound * (1 + 1e-6)).mean()


def assert_exact(x, k, metric="euclidean", atol=0):
    indices, distances = search(x, k, metric=metric, method="exact").nearest()
    true = true_distances(x, np.arange(len(x)), metric)
    np.testing.assert_allclose(distances, np.sort(true, axis=1)[:, :k], rtol=1e-4, atol=atol)
    np.testing.assert_allclose(
        distances, np.take_along_axis(true, indices, 1), rtol=1e-4, atol=atol
    )
    assert (np.diff(np.sort(indices, axis=1)) > 0).all()


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cosine", "correlation"])
def test_exact_search_matches_brute_force(metric):
    assert_exact(blobs(1500, 13)[0], 40, metric, atol=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    cells=st.integers(2, 400), width=st.integers(1, 20), levels=st.integers(2, 50), data=st.data()
)
def test_any_small_input_with_ties_is_searched_exactly(cells, width, levels, data):
    x = np.random.default_rng(cells).integers(levels, size=(cells, width)).astype(np.float32)
    x[0] = -1
    assert_exact(x, data.draw(st.integers(1, cells - 1)))


@pytest.mark.parametrize("factor", [1e-25, 1e25])
def test_tiny_and_huge_values_neither_vanish_nor_overflow(factor):
    assert_exact(blobs(300)[0] * np.float32(factor), 10)


def test_a_far_outlier_costs_the_others_no_precision():
    x = blobs(500)[0]
    x[7] = 1e11
    assert_exact(x, 10)


def hard_inputs():
    rng = np.random.default_rng(0)
    yield "noisy clusters", blobs(20_000, 40, clusters=6, separation=1)[0]
    yield "ties", rng.poisson(1, (20_000, 6)).astype(np.float32)
    yield "heavy tails", rng.standard_t(2, (20_000, 12)).astype(np.float32)


def uneven_inputs():
    rng = np.random.default_rng(0)
    yield "tight clumps", blobs(20_000, 30, clusters=400, separation=1000)[0]
    yield "a line", np.outer(rng.random(20_000), rng.normal(size=20)).astype(np.float32)


@pytest.mark.parametrize(
    ("x", "version"),
    [pytest.param(x, 1, id=f"{name}, version 1") for name, x in hard_inputs()]
    + [pytest.param(x, 2, id=name) for name, x in (*hard_inputs(), *uneven_inputs())],
)
def test_blocked_search_reaches_its_recall_and_reports_it(x, version):
    graph = search(x, 45, version=version)
    found = recall(x, graph.nearest()[0])
    assert graph.method == "blocked"
    assert found >= 0.95
    assert graph.recall == pytest.approx(found, abs=0.01)


def wide_inputs():
    rng = np.random.default_rng(0)
    yield "noise", rng.normal(size=(6000, 50))
    yield "one wide axis", rng.normal(size=(6000, 33)) * ([30] + [1] * 32)
    yield "heavy tails", rng.standard_t(1, (6000, 24))
    yield "ties", rng.poisson(0.1, (6000, 64))
    yield "far from the origin", rng.normal(1000, 1, (6000, 25))


@pytest.mark.parametrize("x", [pytest.param(x, id=name) for name, x in wide_inputs()])
def test_the_prefilter_loses_almost_nothing_and_its_distances_are_true(x, monkeypatch):
    x = x.astype(np.float32)
    indices, distances = search(x, 30, method="blocked", version=1).nearest()
    true = np.linalg.norm(x[indices].astype(float) - x[:, None], axis=2)
    np.testing.assert_allclose(distances, true, rtol=1e-5)
    assert (np.diff(np.sort(np.c_[indices, np.arange(len(x))], axis=1)) > 0).all()
    monkeypatch.setattr(blocked, "_PREFILTER_WIDTH", np.inf)
    unfiltered = search(x, 30, method="blocked", version=1).nearest()[1]
    assert (distances <= unfiltered[:, -1:] * (1 + 1e-6)).mean() > 0.9995


@pytest.mark.parametrize("x", [pytest.param(x, id=name) for name, x in wide_inputs()])
def test_the_residual_search_gives_true_distances_and_loses_little_to_its_codes(x, monkeypatch):
    x = x.astype(np.float32)
    graph = search(x, 30, method="blocked")
    indices, distances = graph.nearest()
    true = np.linalg.norm(x[indices].astype(float) - x[:, None], axis=2)
    np.testing.assert_allclose(distances, true, rtol=1e-5)
    assert (np.diff(np.sort(np.c_[indices, np.arange(len(x))], axis=1)) > 0).all()
    assert recall(x, indices) >= 0.95

    def rule_out_nothing(truth, misses) -> Thresholds:
        return thresholds_for(truth, 0).updated(
            alignment=np.array(1.0), remoteness=np.array(np.inf)
        )

    monkeypatch.setattr(choose, "thresholds_for", rule_out_nothing)
    assert recall(x, search(x, 30, method="blocked").nearest()[0]) > 0.999


def lumpy(width):
    """Whole numbers with ties, in clusters of unequal spread."""
    rng = np.random.default_rng(width)
    kind = rng.integers(5, size=9000)
    return (
        rng.integers(60, size=(5, width))[kind] + rng.integers(9 + 9 * kind, size=(width, 9000)).T
    )


@pytest.mark.parametrize(
    ("width", "k", "checksum"), [(3, 7, 2373558012), (50, 90, 1554754236), (70, 20, 1398198904)]
)
@pytest.mark.parametrize("batch", [1, 8192])
def test_batches_of_any_size_give_the_graph_of_release_0_3(width, k, checksum, batch, monkeypatch):
    monkeypatch.setattr(residual_batch, "_CELLS", batch)
    indices, distances = search(lumpy(width), k, method="blocked").nearest()
    assert zlib.crc32(indices.tobytes() + distances.tobytes()) == checksum


@pytest.mark.parametrize("k", [1, 15, 16, 17, 90])
@pytest.mark.parametrize("levels", [1, 3, 10**6])
def test_a_list_of_any_length_is_cut_to_its_nearest_and_of_equals_the_earliest(k, levels):
    lengths = np.arange(k + 1, 2 * k + 33)
    best = new_nearest(lengths, k)
    values = np.random.default_rng(k).integers(levels, size=best.squared.shape).astype(np.float32)
    best.squared[:], best.found[:], best.held[:] = values, np.arange(values.shape[1]), lengths
    settle(best, k)
    for row, length in enumerate(lengths):
        order = np.argsort(values[row, :length], kind="stable")
        np.testing.assert_array_equal(best.found[row, :k], np.sort(order[:k]))
        np.testing.assert_array_equal(best.squared[row, :k], values[row, np.sort(order[:k])])
        assert values[row, order[k - 1]] <= best.bound[row] <= values[row, order[k]]


def test_a_search_that_falls_short_is_made_again(monkeypatch):
    x = blobs(6000, 40, clusters=1)[0]
    monkeypatch.setattr(choose, "group_size", lambda cells: 5)
    assert recall(x, search(x, 30, method="blocked").nearest()[0]) >= 0.95


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    cells=st.integers(2, 700), width=st.integers(1, 20), levels=st.integers(2, 50), data=st.data()
)
def test_the_residual_search_gives_any_small_input_distinct_neighbors(cells, width, levels, data):
    x = np.random.default_rng(cells).integers(levels, size=(cells, width)).astype(np.float32)
    x[0] = -1
    k, metric = data.draw(st.integers(1, cells - 1)), data.draw(st.sampled_from(metrics.FAST))
    indices, distances = search(x, k, method="blocked", metric=metric).nearest()
    assert (np.diff(np.sort(np.c_[indices, np.arange(cells)], axis=1)) > 0).all()
    assert indices.max() < cells
    assert np.isfinite(distances).all()


PREFILTER = """
import sys, numpy as np
from cellsne.kernels.neighbors import quantized_prefilter as prefilter, search
from cellsne.neighbors.exact import to_tiles
x = np.random.default_rng(0).standard_t(3, (1001, 50)).astype(np.float32)
tiles, rows = to_tiles(x), np.arange(1008, dtype=np.int32)
best = search.new_nearest(rows[:1001], 9)
scratch = prefilter.new_prefilter(len(tiles), 50)
groups = rows[:1001], np.array([0, 1001]), tiles, rows, np.array([0, len(tiles)])
best.bound[:] = 150
prefilter.scan(scratch, prefilter.padded(x), prefilter.padded(x[:1] * 0), *groups, best, 9)
np.savez(sys.argv[1], passed=scratch.passed, held=best.held, bound=best.bound)
"""


def test_the_prefilter_passes_the_same_candidates_on_any_cpu(tmp_path):
    from llvmlite.binding import get_host_cpu_features

    targets = [{}, {"NUMBA_CPU_NAME": "generic"}]
    if get_host_cpu_features().get("avx2"):
        targets.append({"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "+avx2"})
    results = []
    for target in targets:
        command = [sys.executable, "-c", PREFILTER, tmp_path / "out.npz"]
        subprocess.run(command, env=os.environ | target, check=True)
        results.append(dict(np.load(tmp_path / "out.npz")))
    assert 0 < np.unpackbits(results[0]["passed"].view(np.uint8)).mean() < 0.9
    for other in results[1:]:
        np.testing.assert_equal(other, results[0])


def test_the_recall_asked_for_steers_the_search():
    x = blobs(20_000, 30, clusters=2)[0]
    low, high = (recall(x, search(x, 30, recall=wanted).nearest()[0]) for wanted in (0.7, 0.99))
    assert 0.7 <= low < 0.9
    assert high >= 0.99


def test_neither_threads_nor_the_input_blocks_change_the_graph():
    x = blobs(18_000, 12)[0]
    one, other = search(x, 20), search(x, 20, threads=3, cuts=[0, 100, 100, 9001])
    for ours, theirs in zip(one.nearest(), other.nearest(), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_pynndescent_serves_other_metrics_and_its_recall_is_measured():
    x = blobs(2000, 20, clusters=2)[0]
    graph = search(x, 10, metric="manhattan", method="pynndescent")
    indices, distances = graph.nearest()
    found = recall(x, indices, "cityblock")
    assert found > 0.9
    assert graph.recall == pytest.approx(found, abs=0.02)
    np.testing.assert_allclose(distances, np.abs(x[indices] - x[:, None]).sum(axis=2), rtol=1e-4)
    with pytest.raises(InputError, match='no metric "manhatten"'):
        search(x, 10, metric="manhatten")


def test_a_given_graph_loses_self_links_and_keeps_its_padding_last():
    indices = np.array([[0, 2, 1], [-1, 0, 1], [1, 0, 2]])
    distances = np.array([[0, 5, 1], [0, 1, 0], [4, 5, 0]], float)
    found, lengths = neighbors.adopt(InMemory(), indices, distances, 2).nearest()
    assert found.tolist() == [[1, 2], [0, -1], [1, 0]]
    assert lengths.tolist() == [[1, 5], [1, np.inf], [4, 5]]


def test_queries_find_their_nearest_reference_rows():
    reference, queries = blobs(900)[0], blobs(333, seed=1)[0]
    indices, distances = neighbors.nearest(reference, queries, 7, threads=2)
    true = cdist(queries, reference)
    np.testing.assert_array_equal(indices, np.argsort(true, axis=1)[:, :7])
    np.testing.assert_allclose(distances, np.sort(true, axis=1)[:, :7], rtol=1e-5)
