"""Each row of cases/expected.tsv in the shared data: a command, and what must come of it."""

import csv
import json
import shlex
import shutil
from pathlib import Path

import anndata
import pandas as pd
import pytest

from cellsne.cli.main import main

FCS = ["float_log", "time_words", "end_plus_one", "bits24", "empty_stain", "mixed_types"]


@pytest.fixture
def case(shared_data, tmp_path, monkeypatch, capsys):
    """Runs a row's commands in a copy of the folder, and gives their output and their messages."""
    with (shared_data / "cases/expected.tsv").open() as table:
        commands = {row["case"]: row["command"] for row in csv.DictReader(table, delimiter="\t")}
    monkeypatch.chdir(shutil.copytree(shared_data / "cases", tmp_path / "cases"))

    def run(name):
        for command in commands[name].split("&&"):
            assert main(shlex.split(command)[1:]) == 0, capsys.readouterr().err
        return capsys.readouterr()

    return run


def result(name):
    return anndata.read_h5ad(f"runs/{name}/result.h5ad")


def markers(name):
    return pd.read_csv(f"runs/{name}/markers.csv")


@pytest.mark.parametrize("name", FCS)
def test_fcs(case, name):
    found = json.loads(case(name).out)
    assert (found["cells"], found["features"], found["sum"]) == (300, 4, 577009)
    assert found["warnings"] == []


def test_visium_hd(case):
    found = json.loads(case("visium_hd").out)
    assert (found["cells"], found["sum"]) == (144, 140944)
    assert "chose binned_outputs/square_008um" in found["notes"][0]


def test_serial_dates(case):
    [warning] = json.loads(case("serial_dates").out)["warnings"]
    assert "into dates (43891, 44076)" in warning


def test_log2(case):
    case("log2")
    changes = markers("log2").set_index(["group", "names"])["logfoldchanges"]
    assert changes["T0", "GENE0"] == pytest.approx(6.635, abs=1e-3)


def test_one_group(case):
    assert "All 40 cells are in one group" in case("one_group").err
    assert markers("one_group").empty
    assert "rank_genes_groups" not in result("one_group").uns


def test_slash(case):
    sc = pytest.importorskip("scanpy")
    case("slash")
    table = sc.get.rank_genes_groups_df(result("slash"), None)
    assert (len(table), table["group"].nunique()) == (1200, 3)


def test_named(case):
    case("named")
    assert set(markers("named")["group"]) == {"A", "B"}
    assert result("named").obs["cellsne_label"].value_counts().to_dict() == {"A": 80, "B": 40}


def test_run_as_input(case):
    case("run_as_input")
    assert result("run_as_input").n_obs == 120


def test_doublets(case):
    said, obs = case("doublets").err, result("doublets").obs
    assert (obs["predicted_doublet"] & obs["planted"]).any() or "threshold for doublets" in said


def test_aggr(case):
    assert "in 2 samples" in case("aggr").out
    assert result("aggr").obs["sample"].value_counts().to_dict() == {"ctrl": 60, "stim": 60}


def test_aggr_sample(case):
    case("aggr_sample")
    expected = pd.read_csv("aggr_sample.csv")["label"]
    assert result("aggr_sample").obs["label"].tolist() == expected.tolist()


@pytest.mark.parametrize(("name", "cells"), [("subset_bare", 40), ("subset_comma", 80)])
def test_subset(case, name, cells):
    assert f"chose {cells} of 120 cells" in case(name).out


def test_positions(case):
    assert "1 of 121 rows match no cell" in case("positions").err
    obs = result("positions").obs
    assert obs.columns[:3].tolist() == ["in_tissue", "array_row", "array_col"]
    assert obs["pxl_col_in_fullres"].iloc[0] == 1570


def test_project_dots(case):
    assert "count as zero" not in case("project_dots").err
    placed, query = pd.read_csv(Path("runs/placed.csv")), anndata.read_h5ad("query_dots.h5ad")
    assert "." in "".join(query.var_names)
    assert placed["predicted_type"].tolist() == query.obs["type"].tolist()
