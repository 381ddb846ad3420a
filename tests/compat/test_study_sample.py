"""Runs of two samples that releases wrote, with batches, doublets, names and a subset."""

import json
import shutil
import tarfile
from pathlib import Path

import pandas as pd
import pytest

import cellsne

SAMPLES = Path(__file__).with_name("samples")
EVERY_RELEASE = pytest.mark.parametrize("expected", ["0.3.0", "0.4.0"], indirect=True)


@pytest.fixture
def expected(request, tmp_path, monkeypatch):
    """Of release 0.3, unless the test names another."""
    with tarfile.open(SAMPLES / f"{getattr(request, 'param', '0.3.0')}-study.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path / "sample")
    return json.loads(Path("expected.json").read_text())


@pytest.mark.second_set
@EVERY_RELEASE
@pytest.mark.parametrize("name", ["flagged", "singlets", "part"])
def test_it_opens_whole(expected, name, cli):
    result, released = cellsne.open(name).to_anndata(), expected["obs"][name]
    assert json.loads(result.obs[released["columns"]].to_json(orient="split")) == released
    assert (
        ("X_umap" in result.obsm) == ("cellsne_label" in released["columns"]) == (name == "flagged")
    )
    assert cli("verify", name).status == 0


@EVERY_RELEASE
@pytest.mark.parametrize("name", ["flagged", "singlets"])
def test_reproduce_gives_the_released_bits(expected, name, cli):
    verdicts = cli("reproduce", name, "--input", "sheet.csv", "--out", "again").out
    same = {line.split()[0] for line in verdicts.splitlines() if line.endswith("same bits")}
    # The bits of the later stages rest on BLAS, and so on the kind of CPU.
    assert same >= {"ingest", "filter", "doublets", "normalize"}
    if "pca" in same:
        # The markers of the names were added by `label`, and are no part of the run.
        assert same >= cellsne.open(name).finished.keys() - {"labels"}


def test_the_same_command_keeps_the_names(expected, cli):
    assert cli("run", *expected["commands"]["flagged"], "--out", "flagged").status == 0
    released = expected["obs"]["flagged"]
    names = [row[released["columns"].index("cellsne_label")] for row in released["data"]]
    found = cellsne.open("flagged").to_anndata().obs["cellsne_label"]
    assert json.loads(found.to_json(orient="values")) == names


def test_released_names_survive_a_sample_that_repeats_their_barcodes(expected):
    def named(run):
        return run.to_anndata().obs["cellsne_label"].dropna().astype(str).to_dict()

    before = named(cellsne.open("flagged"))
    table = pd.read_csv("b.csv", index_col=0)
    table.set_axis(table.columns[::-1], axis=1).to_csv("c.csv")
    Path("sheet.csv").write_text("sample,path\nc,c.csv\nb,b.csv\na,a.csv\n")
    assert named(cellsne.run("sheet.csv", "flagged", min_genes=5, n_pcs=4, until="pca")) == before


def test_stored_names_of_format_2_still_find_their_cells(expected):
    run = cellsne.run("sheet.csv", "fresh", min_genes=5, n_pcs=4, until="pca")
    shutil.copy(SAMPLES / "labels-2.json", "fresh/labels.json")
    found = run.to_anndata().obs["cellsne_label"].dropna().astype(str).to_dict()
    assert found == {"cell3-a": "T cell", "cell7-a": "Tγδ", "cell3-b": "B cell"}
