import anndata
import numpy as np
import pandas as pd
import pytest

import cellsne
from cellsne.quality.diagnoses import diagnose
from tests.support.reports import page_data, parts_of

pytest.importorskip("harmonypy")
pytest.importorskip("scanpy")

from benchmarks.batches import mixology


def titles(run):
    return [diagnosis.title for diagnosis in diagnose(run["quality"].symptoms)]


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_protocols_are_said_to_split_the_map_and_random_batches_are_not(
    shared_data, tmp_path, is_shuffled
):
    adata = mixology(shared_data)
    if is_shuffled:
        adata.obs["batch"] = np.random.default_rng(0).permutation(adata.obs["batch"])
    run = cellsne.run(adata, tmp_path, until="quality")
    assert ("Batches split the map" in titles(run)) != is_shuffled


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_two_sites_of_eight_samples_each_are_said_to_split_the_map(
    shared_data, tmp_path, is_shuffled
):
    adata = anndata.read_h5ad(shared_data / "counts" / "cytometry_multicenter.h5ad")[::150].copy()
    if is_shuffled:
        adata.obs["sample"] = np.random.default_rng(0).permutation(adata.obs["sample"])
    run = cellsne.run(adata, tmp_path, transform="arcsinh", threads=1, until="quality")
    assert ("Batches split the map" in titles(run)) != is_shuffled


def study(response, seed=0):
    """Twelve samples with effects of their own, of which every other one responds to a drug."""
    rng, sample = np.random.default_rng(seed), np.arange(1200) // 100
    kind = rng.integers(3, size=1200)
    x = rng.normal(0, 2, (3, 10))[kind] + rng.normal(0, 0.5, (12, 10))[sample]
    x += rng.normal(size=x.shape) + response * (sample % 2)[:, None] * (np.arange(10) < 4)
    obs = {
        "sample": sample.astype(str),
        "drug": sample % 2 > 0,
        "cell_type": np.array([*"ABC"])[kind],
    }
    return anndata.AnnData(np.float32(x), pd.DataFrame(obs).rename(str))


@pytest.mark.parametrize(("response", "seed"), [(1.5, 0), (0, 0), (0, 1), (0, 2)])
def test_a_corrected_response_is_cautioned_and_a_mere_batch_effect_is_not(response, seed, tmp_path):
    given = {"use_rep": "X", "batch_key": "sample", "n_iter": 50, "until": "quality"}
    run = cellsne.run(study(response, seed), tmp_path, **given)
    assert list(run["quality"].symptoms.confounded) == ["drug"] * (response > 0)
    assert any("removed a difference" in title for title in titles(run)) == (response > 0)


def test_the_report_gives_mixing_and_types_before_and_after(tmp_path):
    from sklearn.neighbors import NearestNeighbors

    result = cellsne.run(study(0), tmp_path, use_rep="X", batch_key="sample").to_anndata()
    [table] = parts_of(page_data(tmp_path / "report.html"), "batches").values()
    for column, key in [(1, "X_input"), (2, "X_input_harmony")]:
        near = NearestNeighbors(n_neighbors=30).fit(result.obsm[key]).kneighbors()[1]
        sample, kind = (result.obs[name].to_numpy() for name in ("sample", "cell_type"))
        true = (
            (sample[near] != sample[:, None]).mean() * 12 / 11,
            (kind[near] == kind[:, None]).mean(),
        )
        assert [float(row[column]) for row in table["rows"][:2]] == pytest.approx(true, abs=0.006)


def test_new_cells_of_another_batch_get_their_types(tmp_path):
    cells = study(0)
    run = cellsne.run(cells[:1000].copy(), tmp_path, use_rep="X", batch_key="sample", n_iter=50)
    new = cells[1000:].copy()
    new.X += np.float32(np.resize([1, -1], 10))
    placed = run.project(new, label="cell_type")
    reference = run.to_anndata()
    for kind in "ABC":
        ours, theirs = (
            each.obsm["X_input_harmony"][each.obs["cell_type"] == kind].mean(axis=0)
            for each in (placed, reference)
        )
        assert np.abs(ours - theirs).max() < 0.45
    assert (placed.obs["predicted_cell_type"].astype(str) == new.obs["cell_type"]).mean() > 0.97
