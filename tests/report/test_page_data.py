import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

import cellsne
from cellsne.cli.main import main
from cellsne.core.groups import Groups
from cellsne.plotting.colorings import Colorings
from cellsne.quality.sampling import cell_weights, choose_cells
from cellsne.report import page
from tests.support.reports import page_data, parts_of, points, typed_counts, write_report


def column_of(data, name):
    return next(column for column in data["columns"] if column["key"] == name)


def test_the_page_holds_each_cells_own_place_label_and_expression(tmp_path):
    run = cellsne.run(typed_counts(), tmp_path, min_counts=1020, report_genes=["G299"], color="G7")
    data, adata = page_data(tmp_path / "report.html"), run.to_anndata()
    shown = adata[data["cellNames"]]

    assert 100 < shown.n_obs == adata.n_obs < 400
    np.testing.assert_array_equal(data["layouts"][0]["positions"], shown.obsm["X_tsne"].ravel())
    types = column_of(data, "cell_type")
    assert [types["groups"][code]["name"] for code in types["values"]] == list(shown.obs.cell_type)
    assert data["color"] == "G7"
    featured = {each["gene"]: each for each in data["genes"]["featured"]}
    for gene in (7, 299):
        column, expected = featured[gene], shown[:, f"G{gene}"].X.toarray().ravel()
        np.testing.assert_allclose(column["values"] * column["unit"], expected, atol=column["unit"])
    assert set(adata.obs) - {"pct_counts_mt", "total_counts_mt"} <= {
        key for c in data["columns"] for key in (c["key"], *c.get("aliases", ()))
    }
    film = parts_of(data, "formation")["Step by step"]
    last = film["frames"][-1]["positions"]
    np.testing.assert_array_equal(last, shown.obsm["X_tsne"][film["cells"]].ravel())
    charts = parts_of(data, "qc")
    assert charts["Counts in a cell"]["rules"] == [[1020, "--min-counts 1,020"]]
    assert sum(charts["Counts in a cell"]["marks"][0]["y"]) == 400
    tally = [cells for _, cells, _ in charts["Cells lost at each filter"]["rows"]]
    assert tally == [adata.n_obs, 0, 400 - adata.n_obs]


def test_the_methods_state_what_was_done(tmp_path):
    settings = {"n_genes": 120, "n_pcs": 7, "perplexity": [9, 33], "seed": 41, "scale": True}
    cellsne.run(typed_counts(), tmp_path, n_iter=330, **settings)
    text = (tmp_path / "report.html").read_text("utf-8")
    for phrase in (
        f"cellsne {cellsne.__version__}",
        f"numpy {np.__version__}",
        "120 most variable genes",
        "scaled to unit variance",
        "7 principal components",
        "perplexity 9 and 33",
        "seed 41",
        "for 62 steps at exaggeration 12",
        "then 186 in which the exaggeration decayed, then 82 at exaggeration 1",
    ):
        assert phrase in text
    listed = dict(parts_of(page_data(tmp_path / "report.html"), "methods")["Pairs"]["rows"])
    assert listed["n_iter"] == "330"
    # These were left open, and a value was used.
    assert (listed["min_genes"], listed["momentum"], listed["init"]) == ("200", "0.8", "pca")
    assert (listed["layer"], listed["perplexity_weights"]) == ("X", "equal")
    assert listed["max_mito"] == "none"


@pytest.mark.parametrize("has_them", [True, False])
def test_a_mitochondrial_share_is_shown_or_its_lack_explained(tmp_path, has_them):
    counts = typed_counts(100)
    counts.var_names = ["MT-CO1" if has_them else "G0", *counts.var_names[1:]]
    cellsne.run(counts, tmp_path, n_iter=0)
    data = page_data(tmp_path / "report.html")
    assert ("pct_counts_mt" in {column["key"] for column in data["columns"]}) == has_them
    assert ("Mitochondrial share" in parts_of(data, "samples")) == has_them
    assert ("No mitochondrial share" in parts_of(data, "samples")) != has_them
    assert (
        "100 cells and 300 genes, read as raw" in parts_of(data, "reading")["Bullets"]["items"][0]
    )


def test_a_large_wide_run_fits_in_25_mb_says_so_and_keeps_a_rare_group(tmp_path):
    """Random numbers do not compress, and 150 columns of them leave room for few cells."""
    rng = np.random.default_rng(0)
    cells = 60_000
    obs = {f"noise{number}": rng.normal(size=cells).astype("f4") for number in range(150)}
    obs["kind"] = np.where(np.arange(cells) < 12, "rare", "common")
    adata = points(rng.normal(size=(cells, 3)), **obs)
    cellsne.run(adata, tmp_path, use_rep="X", perplexity=3, n_iter=0)

    data = page_data(tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 25e6
    assert f"sample of {data['shown']:,} of the 60,000 cells" in data["sampling"]
    assert {f"c{cell}" for cell in range(12)} <= set(data["cellNames"])
    assert [group["size"] for group in column_of(data, "kind")["groups"]] == [cells - 12, 12]


@pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")
@pytest.mark.parametrize(
    ("cells", "settings"),
    [
        (2, {"min_cells": 1}),
        (12, {"dims": 3}),
        (60, {"dims": 1, "metric": "cosine"}),
        (60, {"n_pcs": 1, "n_iter": 0}),
        (60, {"transform": "arcsinh", "kernel": "sne", "method": "exact"}),
        (60, {"gene_method": "pearson_residuals", "n_genes": 50, "preset": "atlas"}),
    ],
)
def test_unusual_runs_get_a_picture_a_page_and_a_sweep(tmp_path, cells, settings):
    counts = typed_counts(cells)
    counts.obs["nothing"] = np.nan
    run = cellsne.run(counts, tmp_path, **settings)
    assert main(["sweep", str(tmp_path), "--perplexities", "1", "--starts", "1"]) == 0
    data = page_data(tmp_path / "report.html")
    assert all(len(each["positions"]) == cells * each["dims"] for each in data["layouts"])
    assert min(each["dims"] for each in data["layouts"]) >= 2
    assert np.isfinite(Colorings(run)["tsne_reliability"]).all()


def test_the_report_is_written_again_after_the_input_is_gone(tmp_path):
    typed_counts().write_h5ad(tmp_path / "counts.h5ad")
    # Most markers are then not among the variable genes, which alone the folder holds in full.
    out = Path(cellsne.run(tmp_path / "counts.h5ad", tmp_path / "run", n_genes=12).path)
    before = (out / "report.html").read_bytes()
    for file in (tmp_path / "counts.h5ad", out / "report.html"):
        file.unlink()
    assert main(["report", str(out), "--no-umap"]) == 0
    assert (out / "report.html").read_bytes() == before


def test_umap_is_added_on_request_with_the_same_measures_and_only_to_its_own_map(tmp_path):
    from sklearn.manifold import trustworthiness

    run = cellsne.run(typed_counts(200), tmp_path)
    assert "X_umap" not in run.to_anndata().obsm

    assert main(["report", str(tmp_path)]) == 0

    data = page_data(tmp_path / "report.html")
    assert [each["name"] for each in data["layouts"]] == ["t-SNE", "PCA", "UMAP"]
    x, umap = map(cellsne.open(tmp_path).to_anndata().obsm.get, ["X_pca", "X_umap"])
    expected = trustworthiness(x, umap, n_neighbors=10)
    measures = cellsne.open(tmp_path).layouts[2].measures
    assert measures["trustworthiness"] == pytest.approx(expected, abs=1e-4)
    assert ["Trustworthiness", f"{expected:.2f}"] in parts_of(data, "comparison")["UMAP"]["rows"]
    nearest = KDTree(umap).query(umap, [2])[1]
    assert (nearest.ravel() % 4 == np.arange(200) % 4).all()
    assert "umap" in cellsne.run(typed_counts(200), tmp_path)
    assert "umap" not in cellsne.run(typed_counts(200), tmp_path, n_pcs=5)


def test_a_stored_umap_of_format_1_is_read_and_a_cut_one_is_ignored(tmp_path):
    run = cellsne.run(typed_counts(100), tmp_path)
    facts = (
        '{"format": 1, "of": "KEY", "description": "", "measures": {"neighbours_kept": 0.5, '
        '"trustworthiness": 0.9, "distance_correlation": 0.1, "class_neighbours_kept": null}}'
    ).replace("KEY", run.manifest["stages"]["quality"])
    file = tmp_path / "umap.npz"
    np.savez(file, positions=np.ones((100, 2), "f4"), facts=facts)
    write_report(run, tmp_path / "page.html")
    shown = parts_of(page_data(tmp_path / "page.html"), "comparison")["UMAP"]
    assert ["Neighbours kept", "0.50"] in shown["rows"]
    file.write_bytes(file.read_bytes()[:-40])
    assert "X_umap" not in run.to_anndata().obsm


def test_a_plain_run_loads_no_slow_library_for_its_report(tmp_path):
    typed_counts().write_h5ad(tmp_path / "counts.h5ad")
    script = "import sys, cellsne; cellsne.run(*sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", script, tmp_path / "counts.h5ad", tmp_path / "run"]
    loaded = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    assert "cellsne.report.page" in loaded
    assert not {"sklearn", "umap", "matplotlib.pyplot", "scipy.stats", "scipy.spatial"} & set(
        loaded
    )


def gene_values(data):
    """The names of the cells that carry genes, and their values (cells, genes)."""
    genes, columns = data["geneSample"], []
    for band in data["bands"]:
        (gaps, levels), ends = np.divmod(band["entries"], 256), np.cumsum(band["lengths"])
        for gene, end in enumerate(ends):
            own, column = slice(end - band["lengths"][gene], end), np.zeros(len(genes["cells"]))
            column[gaps[own].cumsum()] = band["low"][gene] + levels[own] * band["unit"][gene]
            columns.append(column)
    return [data["cellNames"][cell] for cell in genes["cells"]], np.transpose(columns)


def test_every_gene_is_held_in_all_cells_or_in_as_many_as_fit(tmp_path, monkeypatch):
    counts = typed_counts(600, genes=700)
    rare = counts.X.toarray()
    rare[1:-2, 650] = rare[:, 699] = 0
    counts.X = rare
    run = cellsne.run(counts, tmp_path, n_genes=50, n_iter=0)
    full = (tmp_path / "report.html").stat().st_size
    monkeypatch.setattr(page, "_MOST_BYTES", full - 150_000)
    write_report(run, tmp_path / "small.html")
    assert (tmp_path / "small.html").stat().st_size <= full - 150_000
    scaled = rare / rare.sum(axis=1, keepdims=True) * run["normalize"].transform.target_sum
    for file, fewest, most in (("report.html", 600, 600), ("small.html", 20, 500)):
        names, values = gene_values(page_data(tmp_path / file))
        assert fewest <= len(names) <= most
        expected = np.log1p(scaled[counts.obs_names.get_indexer(names)])
        np.testing.assert_allclose(values, expected, atol=0.04)


def test_each_sample_shows_its_own_measures_and_losses(tmp_path):
    counts = typed_counts(200, depth=np.resize([1, 1, 1, 0.9, 2], 200))
    counts.obs["donor"] = np.resize(list("aaabc"), 200)
    totals = np.ravel(counts.X.sum(axis=1))
    cellsne.run(counts, tmp_path, min_counts=950, max_counts=1500, n_iter=0)
    parts = parts_of(page_data(tmp_path / "report.html"), "samples")
    donors, *columns = zip(*parts["Table"]["rows"], strict=True)
    own = [totals[counts.obs.donor == donor] for donor in donors]
    tally = dict(zip(parts["Table"]["header"][1:], np.int64(columns).tolist(), strict=True))
    assert tally["Removed: under 950 counts"] == [(each < 950).sum() for each in own]
    assert tally["Removed: over 1,500 counts"] == [0, 0, 40]
    measure = parts["Counts in a cell"]
    assert measure["limits"] == [950, 1500]
    assert [box[2] for _, box in measure["rows"]] == [np.median(each) for each in own]


def test_weights_undo_the_favour_shown_to_rare_groups():
    groups = Groups.numbered(np.repeat([0, 1, 2], [90_000, 9_700, 300]))
    chosen = choose_cells([groups], 100_000, 2000)
    weights = cell_weights([groups], 100_000, chosen)
    assert (groups.codes[chosen] == 2).sum() > 100
    np.testing.assert_allclose(np.bincount(groups.codes[chosen], weights), groups.sizes, rtol=0.1)
