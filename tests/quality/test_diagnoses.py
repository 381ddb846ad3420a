import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import cellsne
from cellsne.cli.main import main
from cellsne.quality.reliability import reliability
from cellsne.settings import lookup
from tests.support.reports import diagnosed, points, typed_counts

pytestmark = pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")

REAL = {
    "pbmc3k": ("pbmc3k.h5ad", {}, "celltype"),
    "worm": ("packer_worm_embryo.h5ad", {}, "cell.type"),
    "kang": ("kang_ifnb.h5ad", {"batch_key": "stim"}, "seurat_annotations"),
    "mixology": ("mixology/sc_celseq2.count.csv.gz", {}, "tsne_cluster"),
}


def assert_diagnosed(run, name):
    found = diagnosed(run)
    assert name in found, run["quality"].symptoms
    flags = [word.strip(".,;") for word in found[name].remedy.split() if word.startswith("--")]
    assert flags
    assert all(lookup(flag) for flag in flags)


@pytest.fixture(scope="module", params=REAL)
def real(request, shared_data, tmp_path_factory):
    file, settings, grouping = REAL[request.param]
    out = tmp_path_factory.mktemp(request.param)
    return cellsne.run(shared_data / "counts" / file, out, **settings), grouping


def test_good_runs_on_real_data_raise_no_alarm(real):
    assert diagnosed(real[0]) == {}


def test_real_maps_are_coloured_by_their_cell_types(real):
    run, grouping = real
    assert run["quality"].grouping == grouping


def test_reliability_finds_the_hundredth_of_the_cells_that_were_moved(real):
    """Each goes to the place of a random cell, which may well be in its own cluster."""
    run, _ = real
    positions, neighbors = run["embed"].positions, run["neighbors"].nearest(15)[0]
    cells = len(positions)
    truth, scores = [], []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        moved = rng.choice(cells, round(cells / 100), replace=False)
        spoiled = positions.copy()
        spoiled[moved] = positions[rng.integers(cells, size=len(moved))]
        truth.append(np.isin(np.arange(cells), moved))
        scores.append(-reliability(spoiled, neighbors))
    assert roc_auc_score(np.concatenate(truth), np.concatenate(scores)) > 0.95
    stored = run.to_anndata().obs["tsne_reliability"]
    np.testing.assert_array_equal(stored, reliability(positions, neighbors))


@pytest.fixture(scope="module")
def worm_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("faults")


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("not_converged", {"n_iter": 300, "early_iter": 250}),
        ("not_converged", {"n_iter": 250, "early_iter": 250}),
        ("oscillating", {"momentum": 0.99, "learning_rate": 3000}),
        ("collapsed", {"learning_rate": 0.01}),
        ("scattered", {"learning_rate": 1e5, "max_step": 1e4}),
        ("fragments", {"perplexity": 2}),
        ("high_perplexity", {"perplexity": 550}),
    ],
)
def test_a_bad_setting_is_diagnosed(shared_data, worm_folder, name, settings):
    run = cellsne.run(shared_data / "counts" / REAL["worm"][0], worm_folder, **settings)
    assert_diagnosed(run, name)


def test_uncorrected_batches_are_diagnosed_in_the_summary(shared_data, tmp_path, capsys):
    assert main(["run", str(shared_data / "counts/kang_ifnb.h5ad"), "--out", str(tmp_path)]) == 0
    assert "--batch-key orig.ident" in capsys.readouterr().out
    run = cellsne.open(tmp_path)
    assert list(run.to_anndata().uns["cellsne"]["quality"]["diagnoses"]) == ["batch"]
    assert run["quality"].grouping == "seurat_annotations"


def test_a_map_of_depth_alone_is_diagnosed(tmp_path):
    counts = typed_counts(500, types=1, genes=600, depth=np.geomspace(0.05, 2, 500))
    assert_diagnosed(cellsne.run(counts, tmp_path, min_genes=20), "depth")


def test_copies_that_defeat_the_sigma_search_are_diagnosed(tmp_path):
    x = np.random.default_rng(0).normal(size=(300, 5))
    x[:60] = x[0]
    assert_diagnosed(cellsne.run(points(x), tmp_path, use_rep="X"), "sigma_failed")


def test_cells_stranded_far_away_are_diagnosed(tmp_path):
    x = np.random.default_rng(0).normal(size=(400, 2))
    start = x.copy()
    start[:2] = 1e4
    run = cellsne.run(points(x), tmp_path, use_rep="X", init=start, preset="classic")
    assert_diagnosed(run, "outliers")
    assert run["quality"].symptoms.outliers == 2


def test_a_poor_neighbor_search_is_diagnosed(tmp_path):
    x = np.random.default_rng(0).normal(size=(12_000, 30))
    settings = {"neighbors_method": "blocked", "recall": 0.5, "perplexity": 10, "n_iter": 50}
    assert_diagnosed(cellsne.run(points(x), tmp_path, use_rep="X", **settings), "low_recall")
