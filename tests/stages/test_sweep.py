import shutil

import anndata
import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import ortho_group

import cellsne
from cellsne.cli.main import main
from cellsne.quality.stability import align
from cellsne.results.summary import group_stability
from tests.support.reports import page_data, points, typed_counts

SMALL = ["--perplexities", "8", "40", "--starts", "2"]


def maps_of(folder):
    return np.array([block.positions for block in cellsne.open(folder)["sweep"].maps])


@pytest.mark.parametrize("dims", [2, 3])
def test_alignment_undoes_any_turn_mirror_scale_and_shift(dims):
    reference = np.random.default_rng(0).normal(size=(50, dims))
    for seed in range(6):
        moved = 7 * reference @ ortho_group.rvs(dims, random_state=seed) + 3
        np.testing.assert_allclose(align(moved, reference), reference, atol=1e-5)
    other = np.random.default_rng(1).normal(size=(50, dims))
    assert np.std(pdist(align(other, reference)) / pdist(other)) < 1e-4


@pytest.mark.parametrize("plate", ["sc_celseq2", "sc_celseq2_5cl_p1"])
def test_known_cell_lines_are_stable(shared_data, tmp_path, capsys, plate):
    stem = shared_data / "counts/mixology" / plate
    cellsne.run(f"{stem}.count.csv.gz", tmp_path, obs=f"{stem}.metadata.csv.gz")

    assert main(["sweep", str(tmp_path)]) == 0

    lines = group_stability(cellsne.open(tmp_path))["cell_line_demuxlet"]
    assert {line["verdict"] for line in lines} == {"stable"}
    assert "H2228" in capsys.readouterr().out
    sections = {each["id"]: each for each in page_data(tmp_path / "report.html")["sections"]}
    rows = [row["parts"] for row in sections["sweep"]["parts"][:-1]]
    assert {maps[0]["title"]: len(maps) for maps in rows} == {
        f"Perplexity {perplexity}": 5 for perplexity in (5, 15, 30, 50)
    }
    assert anndata.read_h5ad(tmp_path / "result.h5ad").obs["tsne_stability"].mean() > 0.85


@pytest.mark.parametrize("preset", ["classic", "default"])
def test_gaussian_noise_gives_no_stable_cluster(tmp_path, preset):
    """The regions of one map are offered as labels, as a reader who over-reads it would."""
    from sklearn.cluster import KMeans

    x = np.random.default_rng(0).normal(size=(600, 30))
    first = cellsne.run(points(x), tmp_path / "first", use_rep="X", preset=preset)[
        "embed"
    ].positions
    regions = KMeans(6, random_state=0).fit_predict(first).astype(str)
    cellsne.run(points(x, cell_type=regions), tmp_path / "run", use_rep="X", preset=preset)

    assert main(["sweep", str(tmp_path / "run"), "--starts", "2"]) == 0

    run = cellsne.open(tmp_path / "run")
    tables = group_stability(run)
    assert [group["verdict"] for group in tables["cell_type"]] == ["unstable"] * 6
    assert all(group["verdict"] != "stable" for group in tables["tsne_cluster"])
    # Converged maps agree on the nearest cells even in noise, so there only the verdicts tell.
    if preset == "classic":
        assert run["sweep"].scores.stability.mean() < 0.75


def test_a_sweep_shares_one_search_and_resumes_to_the_same_bits(tmp_path):
    run = cellsne.run(typed_counts(200), tmp_path)
    earlier = {file: file.stat().st_mtime_ns for file in tmp_path.glob("stages/pca-*/**/*")}
    assert main(["sweep", str(tmp_path), *SMALL, "--threads", "1"]) == 0
    expected = maps_of(tmp_path)
    (folder,) = tmp_path.glob("stages/sweep-*")
    shutil.rmtree(folder / "maps/2")
    kept = {file: file.stat().st_mtime_ns for file in folder.glob("maps/[013]/**/*")}

    assert main(["sweep", str(tmp_path), *SMALL, "--threads", "2"]) == 0

    np.testing.assert_array_equal(maps_of(tmp_path), expected)
    assert len({each.tobytes() for each in expected}) == 4
    assert len(list(folder.glob("*search"))) == 1
    assert earlier
    assert kept
    assert all(file.stat().st_mtime_ns == then for file, then in (earlier | kept).items())
    np.testing.assert_array_equal(cellsne.open(tmp_path)["embed"].positions, run["embed"].positions)


def test_workers_make_the_same_sweep_as_threads(tmp_path):
    for name, where in (("threads", []), ("workers", ["--workers", "2"])):
        cellsne.run(typed_counts(200), tmp_path / name)
        assert main(["sweep", str(tmp_path / name), *SMALL, *where]) == 0
    np.testing.assert_array_equal(maps_of(tmp_path / "workers"), maps_of(tmp_path / "threads"))


@pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")
def test_default_perplexities_shrink_and_impossible_ones_are_refused(tmp_path, capsys):
    cellsne.run(typed_counts(31), tmp_path)
    assert main(["sweep", str(tmp_path), "--starts", "1"]) == 0
    assert cellsne.open(tmp_path)["sweep"].perplexities == (5, 10)
    assert "no higher than perplexity 10" in capsys.readouterr().err
    assert main(["sweep", str(tmp_path), "--perplexities", "40"]) == 2
    assert "less than the number of cells" in capsys.readouterr().err
