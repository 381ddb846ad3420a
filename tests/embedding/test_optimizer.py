import os
import subprocess
import sys
from dataclasses import dataclass, field

import numpy as np
import pytest

from cellsne import UMAP, CellsneWarning, InputError
from cellsne.core.blocks import InMemory
from cellsne.embedding.tsne.fit import affinities, fit_map
from cellsne.settings.mapping import MapSettings
from tests.support.maps import blobs, mapped, neighbors_kept, optimizer_at


class Stop(Exception):
    pass


@dataclass(frozen=True)
class Interrupted(InMemory):
    """Keeps checkpoints, and stops the run once at each of the given steps."""

    stops: set = field(default_factory=set)
    saved: dict = field(default_factory=dict)
    steps: list = field(default_factory=list)

    def save(self, step, state):
        self.saved[step] = state

    def restore(self):
        return self.saved[max(self.saved)] if self.saved else None

    def advance(self, done, total):
        self.steps.append(done)
        if done in self.stops:
            self.stops.remove(done)
            raise Stop


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_iter": 700},
        {"preset": "classic"},
        {"preset": "classic", "n_iter": "auto"},
        {"dims": 3},
        {"density_weight": 0.1},
        {"preset": "textbook", "anneal": 0.1},
    ],
    ids=str,
)
def test_a_stopped_run_resumes_to_the_same_bits(options):
    x, settings = blobs(400)[0], MapSettings(**options)
    whole, runner = fit_map(x, settings), Interrupted(stops={1, 37, 100, 250, 263, 425, 601})
    while True:
        try:
            resumed = fit_map(x, settings, runner=runner)
            break
        except Stop:
            pass
    assert runner.steps == list(range(1, whole.steps + 1))
    assert max(np.diff([0, *sorted(runner.saved), whole.steps])) <= 100
    for name in ("positions", "history", "snapshots"):
        np.testing.assert_array_equal(getattr(resumed.block, name), getattr(whole.block, name))


def test_a_large_run_resumes_to_the_same_bits_amid_held_forces_and_kept_trees():
    x, settings = blobs(20_000, clusters=12)[0], MapSettings(n_iter=330, early_iter=120)
    whole, runner = fit_map(x, settings, threads=2), Interrupted(stops={83, 101, 119, 291, 318})
    while runner.stops:
        with pytest.raises(Stop):
            fit_map(x, settings, runner=runner)
    np.testing.assert_array_equal(fit_map(x, settings, runner=runner).positions, whole.positions)
    np.testing.assert_array_equal(runner.saved[101]["push"], runner.saved[100]["push"])
    assert not np.array_equal(runner.saved[318]["anchor"], runner.saved[318]["positions"])


def test_any_number_of_threads_gives_the_same_map():
    x = blobs(6000)[0]
    one, five = (mapped(x, threads, n_iter=60) for threads in (1, 5))
    np.testing.assert_array_equal(one.positions, five.positions)
    np.testing.assert_array_equal(one.history, five.history)


FROM_GIVEN_NEIGHBORS = """
import sys, numpy as np
from cellsne import UMAP
from cellsne.settings.mapping import MapSettings
from cellsne.embedding.tsne.fit import fit_map
given = np.load(sys.argv[1])
fit = fit_map(None, MapSettings(n_iter=90), neighbors=(given["indices"], given["distances"]))
known = given["indices"], given["distances"]
umap = UMAP(n_epochs=20, init="random", precomputed_knn=known).fit_transform(fit.positions)
np.savez(sys.argv[2], positions=fit.positions, kl=fit.kl, umap=umap)
"""


def test_a_generic_cpu_gives_the_same_bits_from_the_same_neighbors(tmp_path):
    indices, distances = mapped(blobs(5200)[0], n_iter=0).graph.nearest()
    np.savez(tmp_path / "given.npz", indices=indices, distances=distances)
    command = [
        sys.executable,
        "-c",
        FROM_GIVEN_NEIGHBORS,
        tmp_path / "given.npz",
        tmp_path / "out.npz",
    ]
    subprocess.run(command, env=os.environ | {"NUMBA_CPU_NAME": "generic"}, check=True)
    here = fit_map(None, MapSettings(n_iter=90), neighbors=(indices, distances))
    generic = np.load(tmp_path / "out.npz")
    np.testing.assert_array_equal(generic["positions"], here.positions)
    assert generic["kl"] == here.kl
    umap = UMAP(n_epochs=20, init="random", precomputed_knn=(indices, distances))
    np.testing.assert_array_equal(generic["umap"], umap.fit_transform(here.positions))


def test_each_textbook_setting_takes_effect_at_its_step():
    """Follows the optimiser with the update rule written out, and a dense gradient."""
    x, y = blobs(60, separation=1)[0], blobs(60, 2, separation=1)[0]
    options = {"preset": "textbook", "perplexity": 8, "theta": 0, "n_iter": 11, "early_iter": 5}
    optimizer = optimizer_at(x, y, anneal=0.5, max_step=1.5, **options)
    p = affinities(x, MapSettings(**options)).toarray()
    y, velocity, gain = y.astype(float), np.zeros(y.shape), np.ones(y.shape)
    phases = [(4, 0.5, 100)] * 5 + [(1, 0.8, rate) for rate in (100, 90, 80, 70, 60, 50)]
    for exaggeration, momentum, rate in phases:
        offsets = y[:, None] - y
        w = 1 / (1 + np.square(offsets).sum(axis=2)) - np.eye(60)
        gradient = 4 * np.einsum("ij,ijk->ik", (exaggeration * p - w / w.sum()) * w, offsets)
        gain = np.where(gradient * velocity < 0, gain + 0.2, 0.8 * gain + 0.01)
        velocity = momentum * velocity - rate * gain * gradient
        velocity *= np.minimum(1, 1.5 / np.linalg.norm(velocity, axis=1, keepdims=True))
        optimizer.advance()
        found = optimizer.in_input_order()
        np.testing.assert_allclose(
            found - found.mean(0), y + velocity - (y + velocity).mean(0), atol=2e-3
        )
        y = found.astype(float)
    assert optimizer.finished
    assert optimizer.history[-1].gradient_norm == pytest.approx(np.linalg.norm(gradient), rel=1e-3)


def test_starts_are_pca_random_or_given():
    x = blobs(500, 30)[0]
    start = mapped(x, n_iter=0).positions
    components = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)[0]
    assert start[:, 0].std() == pytest.approx(1e-4, rel=0.01)
    assert (np.abs(np.diag(np.corrcoef(start.T, components[:, :2].T), 2)) > 0.999).all()
    first, second = (mapped(x, n_iter=0, init="random", seed=seed).positions for seed in (0, 1))
    assert abs(np.corrcoef(first[:, 0], second[:, 0])[0, 1]) < 0.2
    given = fit_map(x, MapSettings(n_iter=0), start=x[:, :2])
    np.testing.assert_array_equal(given.positions, x[:, :2])


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (np.ones((9, 2)), "shape"),
        (np.full((100, 2), np.nan), "NaN"),
        (np.ones((100, 2)), "one place"),
    ],
)
def test_a_start_that_cannot_work_is_refused(start, message):
    with pytest.raises(InputError, match=message):
        fit_map(blobs(100)[0], MapSettings(), start=start)


def test_few_distinct_profiles_end_as_separate_finite_groups():
    labels = np.arange(200) % 4
    with pytest.warns(CellsneWarning, match="No σ"):
        y = mapped(blobs(4)[0][labels]).positions
    centers = np.array([y[labels == label].mean(axis=0) for label in range(4)])
    np.testing.assert_array_equal(
        np.linalg.norm(y[:, None] - centers, axis=2).argmin(axis=1), labels
    )


@pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")
@pytest.mark.parametrize("cells", [2, 3, 5, 12, 17])
def test_a_handful_of_cells_gives_a_map(cells):
    y = mapped(blobs(cells)[0]).positions
    assert np.isfinite(y).all()
    assert len(np.unique(y, axis=0)) == cells


@pytest.mark.parametrize("clusters", [1, 2])
def test_a_long_exaggeration_loses_no_detail_to_float32(clusters):
    x = blobs(300, 5, clusters, separation=30)[0]
    usual, long = (mapped(x, early_iter=early, n_iter=early + 500) for early in (250, 1500))
    assert long.kl < 1.1 * usual.kl
    assert neighbors_kept(x, long.positions) > neighbors_kept(x, usual.positions) - 0.05


def test_sizes_that_cannot_work_shrink_or_are_refused():
    with pytest.warns(CellsneWarning, match="perplexity is 10 instead of 30"):
        assert mapped(blobs(31)[0], n_iter=1).perplexity == 10
    with pytest.raises(InputError, match="must be less than the number of cells"):
        mapped(blobs(31)[0], perplexity=31)
    with pytest.raises(InputError, match="identical"):
        mapped(np.ones((100, 3)))
    with pytest.raises(InputError, match="at most 10,000 cells"):
        mapped(blobs(10_001)[0], method="exact")
