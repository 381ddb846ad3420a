"""The rescaled schedule, against the classic one and against what was asked of it."""

import anndata
import numpy as np
import pytest

import cellsne
from benchmarks.quality import Judge
from cellsne.embedding.tsne import plan
from cellsne.embedding.tsne.fit import fit_map
from cellsne.quality.measures import middle_scale_kept
from cellsne.settings.mapping import MapSettings
from tests.support.maps import blobs, mapped
from tests.support.reports import diagnosed

X = blobs(1500, 20, clusters=8, separation=2)[0]


@pytest.mark.quick
def test_the_default_ends_lower_than_the_classic_map_and_at_its_best_scale():
    ours, classic, judge = mapped(X, close_gaps=False), mapped(X, preset="classic"), Judge(X)
    assert ours.stop_reason == "the KL stalled"
    assert ours.steps < classic.steps == 750
    kl = judge.kl(ours.positions)
    assert kl < judge.kl(classic.positions)
    assert all(judge.kl(ours.positions * factor) > kl for factor in (0.8, 1.25))


@pytest.mark.parametrize("steps", [0, 1, 7, 100, 800])
def test_a_given_step_count_is_taken(steps):
    assert mapped(X[:200], n_iter=steps).steps == steps


def test_given_exaggerations_and_phases_hold():
    history = mapped(X[:200], early_exaggeration=8, exaggeration=2).history[:, 3]
    assert (history[0], history[-1]) == (8, 2)
    assert (np.diff(history) <= 0).all()
    history = mapped(X[:200], early_iter=50, n_iter=100).history
    assert history[:, 3].tolist() == [12, 12, 12, 1, 1]


@pytest.mark.parametrize("pace", [{"learning_rate": 200}, {"gains": False}, {"momentum": 0.5}])
def test_another_pace_gets_the_classic_schedule(pace):
    classic = plan.schedule(MapSettings(schedule="classic", **pace), 100_000)
    assert plan.schedule(MapSettings(**pace), 100_000) == classic


def test_the_width_of_a_given_start_does_not_matter():
    start = mapped(X).positions
    narrow, wide = (fit_map(X, MapSettings(), start=start * factor).kl for factor in (0.1, 100))
    assert wide == pytest.approx(narrow, rel=0.01)


def test_clusters_with_no_edges_between_them_do_not_part_for_ever():
    x = np.repeat(1000 * np.eye(4), 150, axis=0) + X[:600, :4]
    positions = mapped(x, dof=0.2, n_iter=3000).positions
    assert np.abs(positions).max() < 1e5


def test_the_middle_scale_measure_matches_brute_force():
    x, y = X[:500], mapped(X[:500]).positions
    expected = Judge(x, np.zeros(500, int)).middle_scale(y)[0]
    assert middle_scale_kept(x, [y, x]) == pytest.approx([expected, 1], abs=1e-3)


def test_a_large_classic_map_is_diagnosed_and_the_default_is_not(tmp_path):
    adata = anndata.AnnData(blobs(20_000, 10, clusters=12)[0])
    found = {
        preset: diagnosed(cellsne.run(adata, tmp_path, use_rep="X", preset=preset))
        for preset in ("classic", "default")
    }
    assert "--preset" in found["classic"]["not_converged"].remedy
    assert "not_converged" not in found["default"]
