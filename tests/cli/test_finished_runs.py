"""`label`, `report` and `project` on a finished run, and what they must leave alone."""

import json
import shutil

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import cellsne
from cellsne.cli.main import main
from cellsne.embedding.tsne import placement
from cellsne.plotting.palette import group_colors
from cellsne.settings import DECLARED
from cellsne.settings.declare import flag
from cellsne.settings.values import did_you_mean
from cellsne.store.lock import Lock
from tests.support.reports import page_data, typed_counts


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    typed_counts(200).write_h5ad(folder / "counts.h5ad")
    cellsne.run(folder / "counts.h5ad", folder / "run")
    return folder


@pytest.fixture
def run(made, tmp_path):
    return shutil.copytree(made / "run", tmp_path / "run")


def label(run, text, *flags, encoding="utf-8"):
    (run.parent / "names.csv").write_bytes(text.encode(encoding))
    return main(["label", str(run), str(run.parent / "names.csv"), *flags])


def obs_of(run):
    return ad.read_h5ad(run / "result.h5ad").obs


def test_names_go_to_cells_and_stay_with_them_on_a_new_map(made, run):
    clusters = obs_of(run)["tsne_cluster"].astype(str)
    assert label(run, "Cluster;Name\r\n1;Tγδ\r\n2;Tγδ\r\n3;=B\r\n", encoding="utf-16") == 0
    assert label(run, "cell,name\nc0,odd one\nc1,\n") == 0
    expected = clusters.map({"1": "Tγδ", "2": "Tγδ", "3": "=B"}).astype(object)
    expected["c0"], expected["c1"] = "odd one", np.nan
    assert obs_of(run)["cellsne_label"].astype(object).equals(expected)
    assert cellsne.pl.tsne(cellsne.open(run)).get_title(loc="left") == "cellsne_label"

    again = cellsne.run(made / "counts.h5ad", run, perplexity=5, min_counts=1020)
    kept = obs_of(run)["cellsne_label"].astype(object)
    assert len(kept) < 200
    assert kept.equals(expected[kept.index])
    exported = pd.read_csv(again.export(run / "cells.csv"))["cellsne_label"]
    assert "'=B" in set(exported)
    assert label(run, "cell,name\nc5,only\n", "--replace") == 0
    (stored,) = json.loads((run / "labels.json").read_text())["samples"]
    assert stored["names"] == {"only": ["c5"]}


def test_clusters_and_names_are_read_as_spreadsheets_and_macs_write_them(run):
    rows = "1.00E+00,Müller\n02,Mu\u0308ller\n３,\x1bMüller \nCluster 4: G1 G2,Müller\n"
    assert label(run, "cluster,name\n" + rows) == 0
    assert obs_of(run)["cellsne_label"].tolist() == ["Müller"] * 200


def test_a_table_of_names_needs_no_header(run):
    assert label(run, "1,T\n2,B\n") == 0
    obs = obs_of(run)
    expected = obs["tsne_cluster"].astype(str).map({"1": "T", "2": "B"})
    assert obs["cellsne_label"].astype(object).equals(expected.astype(object))


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("cluster,name\n99,T\n", "line 2: the run has no cluster '99'"),
        ("cluster,name\n1.5,T\n", "no cluster '1.5'"),
        ("cluster,name\n1,T\n1,B\n", "lines 2 and 3"),
        ("cell,name\nAAAC,T\n", "no row matches a cell"),
        ("1,T,x\n2,B,y\n", "cluster,name or cell,name"),
        ("cluster,name,clustering\n1,T,k0\n", "other clusters"),
        ("PK\x03\x04", "Save it as CSV"),
    ],
)
def test_a_mistaken_table_is_explained_and_stores_nothing(run, capsys, table, said):
    assert label(run, table) == 2
    assert said in capsys.readouterr().err
    assert not (run / "labels.json").exists()


def test_damaged_names_are_never_added_to(run, capsys):
    (run / "labels.json").write_text('{"format": 1, "names": {"T": ["c1"]}, "checksum": "0"}')
    assert label(run, "cluster,name\n1,T\n") == 2
    assert "--replace" in capsys.readouterr().err


def test_only_run_touches_a_result_that_the_user_annotated(run):
    mine = ad.read_h5ad(run / "result.h5ad")
    mine.obs["mine"] = 1
    mine.write_h5ad(run / "result.h5ad")
    before = (run / "result.h5ad").read_bytes()
    assert main(["report", str(run), "--no-umap", "--color", "G3", "--threads", "1"]) == 0
    assert main(["sweep", str(run), "--perplexities", "5", "--starts", "1"]) == 0
    assert label(run, "cluster,name\n1,T\n") == 0
    assert [file.read_bytes() for file in run.glob("result*")] == [before]


def test_a_rewritten_result_keeps_its_stability(made, run):
    assert main(["sweep", str(run), "--perplexities", "5", "--starts", "1"]) == 0
    (run / "result.h5ad").unlink()
    cellsne.run(made / "counts.h5ad", run, until="quality")
    cellsne.run(made / "counts.h5ad", run, color="G1")
    assert "tsne_stability" in obs_of(run)


def test_no_umap_is_stored_while_another_command_holds_the_folder(run, capsys):
    with Lock(cellsne.open(run).storage):
        assert main(["report", str(run), "--umap"]) == 2
    assert "in use" in capsys.readouterr().err
    assert "umap" not in cellsne.open(run)


def test_report_genes_are_remembered(run):
    assert main(["report", str(run), "--no-umap", "--report-genes", "G299"]) == 0
    assert main(["report", str(run), "--no-umap"]) == 0
    assert cellsne.open(run).settings.report_genes == ("G299",)
    genes = page_data(run / "report.html")["genes"]
    assert "G299" in [genes["symbols"][each["gene"]] for each in genes["featured"]]


def test_a_mistyped_colour_or_format_is_refused_before_the_work(made, tmp_path, capsys):
    counts, out = str(made / "counts.h5ad"), tmp_path / "new"
    assert main(["run", counts, "--out", str(out), "--color", "celltype"]) == 2
    assert "Did you mean cell_type?" in capsys.readouterr().err
    assert list(cellsne.open(out).finished) == ["ingest"]
    assert main(["project", str(made / "run"), "absent.h5ad", "--out", "placed.xlsx"]) == 2
    assert ".h5ad, .zarr or .csv" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("cd3e", "CD3E"), ("MS4A", "MS4A1"), ("--sede", "--seed"), ("--perp", "--perplexity")]
    + [(far, None) for far in ("CD19", "--verbose", "--speedy", "FOXP3")],
)
def test_only_a_close_name_is_suggested(typed, offered):
    known = ["CD3E", "CD79A", "MS4A1", "FOS", "--seed", "--perplexity", "--obs"]
    assert did_you_mean(typed, known) == (f"Did you mean {offered}?" if offered else "")


def test_help_is_short_and_help_all_has_every_setting(capsys):
    texts = []
    for asked in ("--help", "--help-all"):
        with pytest.raises(SystemExit):
            main(["run", asked])
        texts.append(capsys.readouterr().out)
    assert len(texts[0].splitlines()) < 55
    assert sum(f"\n  {flag(name)} " in texts[0] for name in DECLARED) == 12
    assert [("--max-mito" in text, "--theta" in text) for text in texts] == [(1, 0), (1, 1)]


def test_project_carries_the_names_over_and_draws_the_new_cells(run, tmp_path):
    assert label(run, "cell,name\n" + "".join(f"c{c},kind {c % 4}\n" for c in range(200))) == 0
    typed_counts(240)[200:][np.arange(40) % 4 > 1].copy().write_h5ad(tmp_path / "new.h5ad")
    out = tmp_path / "placed.csv"
    assert main(["project", str(run), str(tmp_path / "new.h5ad"), "--out", str(out)]) == 0
    table = pd.read_csv(out)
    assert table["predicted_cellsne_label"].tolist() == ["kind 2", "kind 3"] * 10
    assert table["predicted_cellsne_label_confidence"].min() > 0.9
    counted = Image.open(f"{out}.png").convert("RGB").getcolors(1 << 24)
    drawn = {"#" + bytes(color).hex() for count, color in counted if count > 300}
    assert [color in drawn for color in group_colors(4)] == [False, False, True, True]
    assert "#e6e8ec" in drawn


def test_a_new_cell_on_an_sne_map_goes_to_the_weighted_mean_of_its_neighbours(tmp_path):
    counts = typed_counts(130)
    run = cellsne.run(counts[:120].copy(), tmp_path, kernel="sne", method="exact", until="embed")
    mapped, placed = run.to_anndata(), run.project(counts[120:].copy())
    gaps = np.linalg.norm(placed.obsm["X_pca"][:, None] - mapped.obsm["X_pca"], axis=2)
    near = np.argsort(gaps)[:, : placement.NEIGHBORS]
    weights = placement.weights(np.take_along_axis(gaps, near, axis=1), 120)
    expected = np.einsum("ij,ijk->ik", weights, mapped.obsm["X_tsne"][near])
    np.testing.assert_allclose(placed.obsm["X_tsne"], expected, atol=1e-3)
