"""What each method is for, shown on real or simulated cells."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import cellsne
from benchmarks.quality import Judge
from cellsne.core.records import join
from cellsne.embedding.tsne import fit
from tests.support.maps import blobs, distances_kept, mapped, neighbors_kept


def components(path, out):
    return join(cellsne.run(path, out, until="pca").representation).x


@pytest.fixture(scope="module")
def pbmc3k(shared_data, tmp_path_factory):
    return components(shared_data / "counts" / "pbmc3k.h5ad", tmp_path_factory.mktemp("run"))


@pytest.fixture(scope="module")
def kang(shared_data, tmp_path_factory):
    # Enough cells that edges are thinned, and few enough for openTSNE to be quick.
    return components(shared_data / "counts" / "kang_ifnb.h5ad", tmp_path_factory.mktemp("run"))[
        ::2
    ]


@pytest.mark.parametrize("name", ["pbmc3k", "kang"])
def test_maps_are_as_good_as_those_of_opentsne(name, request):
    from openTSNE import TSNE

    x = request.getfixturevalue(name)
    judge = Judge(x)
    ours, theirs = judge(mapped(x).positions), judge(np.asarray(TSNE(random_state=0).fit(x)))
    assert ours["kept"] >= theirs["kept"] - 0.01
    assert ours["kl"] <= 1.02 * theirs["kl"]
    assert ours["rank"] >= theirs["rank"] - 0.03


def test_each_added_dimension_keeps_more_neighbors(pbmc3k):
    maps = [mapped(pbmc3k, dims=dims).positions for dims in (1, 2, 3)]
    assert [y.shape[1] for y in maps] == [1, 2, 3]
    assert (np.diff([neighbors_kept(pbmc3k, y) for y in maps]) > 0.02).all()


def test_a_second_scale_keeps_distances_better():
    x = blobs(2000, 20, clusters=25, separation=2)[0]
    single, both = (mapped(x, perplexity=p).positions for p in (30, (30, 200)))
    assert distances_kept(x, both) > distances_kept(x, single) + 0.03


def test_stopping_by_itself_ends_near_the_kl_of_a_long_run(pbmc3k):
    auto, long = mapped(pbmc3k, n_iter="auto"), mapped(pbmc3k, n_iter=6000)
    assert auto.stop_reason == "the KL stalled"
    assert auto.steps < 3000
    assert auto.kl < 1.01 * long.kl


def test_density_weight_gives_wider_clusters_more_area():
    labels = np.arange(1200) % 3
    noise = np.random.default_rng(0).normal(size=(1200, 10))
    x = 100 * np.eye(10)[labels] + noise * np.array([1, 2, 4])[labels, None]

    def areas(y):
        return np.array([y[labels == label].std(axis=0).prod() for label in range(3)])

    plain, dense = mapped(x), mapped(x, density_weight=0.3)
    assert np.ptp(np.log(areas(plain.positions))) < 0.1
    assert (np.diff(np.log(areas(dense.positions))) > 0.15).all()
    assert plain.density_correlation is None
    assert dense.density_correlation > 0.8


def test_the_atlas_preset_starts_cells_by_their_sampled_neighbors(monkeypatch):
    monkeypatch.setattr(fit, "ATLAS_SAMPLE", 500)
    x, labels = blobs(3000, 20, clusters=12, separation=2)
    start = mapped(x, preset="atlas", n_iter=0).positions
    nearest = np.argsort(cdist(start[:500], start), axis=1)[:, 1]
    assert (labels[nearest] == labels[:500]).mean() > 0.98
    assert start[:, 0].std() == pytest.approx(1e-4, rel=0.01)
    assert mapped(x, preset="atlas", n_iter=75, schedule="classic").history[:, 3].tolist() == [
        12,
        12,
        4,
        4,
    ]
