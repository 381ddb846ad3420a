import json
import shutil
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest

import cellsne
from cellsne.analysis.known_genes import blood_markers
from cellsne.analysis.suggestions import Profiles, suggest
from cellsne.preprocess.named_sets import read_sets
from cellsne.stages.columns import result_obs
from cellsne.stages.inherited import read_file
from tests.support.reports import page_data, parts_of
from tests.support.studies import SETTINGS, TYPES, marker_table


def obs_of(folder):
    return result_obs(cellsne.open(folder))


def succeeds(done):
    assert done.status == 0, done.err
    return done


@pytest.mark.second_set
def test_suggestions_name_the_listed_types_and_names_get_markers(run, cli, tmp_path):
    succeeds(cli("suggest", run, "--markers", marker_table(tmp_path / "types.csv", "AB")))
    table = pd.read_csv(run / "suggestions.csv")
    assert list(table.columns[:4]) == ["cluster", "name", "confidence", "evidence"]
    assert "fits nothing" in json.dumps(parts_of(page_data(run / "report.html"), "suggested-names"))
    succeeds(cli("label", run, run / "suggestions.csv"))
    result = anndata.read_h5ad(run / "result.h5ad")
    names, kinds = result.obs["cellsne_label"].astype(object).fillna("C"), result.obs["kind"]
    assert (names == kinds.astype(object)).all()
    assert result.obs["cellsne_label"].isna().sum() == (kinds == "C").sum()

    markers = pd.read_csv(run / "label_markers.csv").query("specificity_rank <= 8")
    found = markers.groupby("group")["names"].agg(set).to_dict()
    assert found == {kind: {f"g{gene}" for gene in TYPES[kind]} for kind in "AB"}
    assert result.uns["rank_genes_groups_cellsne_label"]["names"].dtype.names == ("A", "B")
    assert result.uns["rank_genes_groups"]["params"]["groupby"] == "cellsne_cluster"
    best = cellsne.open(run).markers(3, by="specificity", of_names=True)
    assert best["specificity_rank"].tolist() == [1, 2, 3] * 2

    (tmp_path / "none.csv").write_text("cluster,name\n1,\n")
    succeeds(cli("label", run, tmp_path / "none.csv", "--replace"))
    assert not (run / "label_markers.csv").exists()


def test_a_reference_names_the_finer_clusters(made, run, cli):
    assert "have no names" in cli("suggest", run, "--reference", made / "run").err
    flags = ["--label", "kind", "--clusters", "cellsne_cluster_fine"]
    succeeds(cli("suggest", run, "--reference", made / "run", *flags))
    succeeds(cli("label", run, run / "suggestions.csv"))
    obs = obs_of(run)
    assert obs["cellsne_cluster_fine"].nunique() > obs["cellsne_cluster"].nunique()
    assert (obs["cellsne_label"].astype(object) == obs["kind"].astype(object)).mean() > 0.95


def test_a_subset_inherits_columns_and_its_names_come_back(made, run, cli, tmp_path):
    child, table = tmp_path / "child", tmp_path / "names.csv"
    parent = result_obs(cellsne.run(made / "counts.h5ad", run, doublets="flag", **SETTINGS))
    parent["kind"].rename("name").rename_axis("cell").to_csv(table)
    succeeds(cli("label", run, table))
    given = {"batch_key": "parent_cluster", "markers_by": "parent_label", "memory": "2G"}
    own = cellsne.run(
        run, child, subset="kind=A,B", regress_out="doublet_score", **SETTINGS | given
    )
    obs = result_obs(own)
    assert own.settings.parent == str(run)
    for ours, theirs in (("parent_cluster", "cellsne_cluster"), ("parent_label", "kind")):
        assert obs[ours].tolist() == parent.loc[obs.index, theirs].tolist()
    assert obs["doublet_score"].equals(parent.loc[obs.index, "doublet_score"])
    assert set(own.markers(1)["group"]) == {"A", "B"}
    assert "have no names" in cli("label", run, "--from", child).err

    finer = obs.query("kind == 'A'")["condition"].rename("name").rename_axis("cell")
    finer.to_csv(table)
    succeeds(cli("label", child, table))
    for _ in range(2):
        succeeds(cli("label", run, "--from", child))
        named = obs_of(run)
        assert named["cellsne_label_coarse"].tolist() == named["kind"].tolist()
        assert set(named["cellsne_label"]) == {"drug", "untreated", "B", "C"}
    compared = cellsne.open(run).compare(
        "condition", "sample", groups="cellsne_label_coarse", genes=False
    )
    assert list(compared.shares) == ["A", "B", "C"]

    shutil.rmtree(run)
    moved = shutil.move(child, tmp_path / "moved")
    assert "differ" not in succeeds(cli("reproduce", moved, "--out", tmp_path / "again")).out


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gmt", "T cell\tsource\tCD3D\tCD3E\t\r\nB\t\tMS4A1\n"),
        ("a.txt", "T cell\tsource\tCD3D\tCD3E\nB\t\tMS4A1\n"),
        ("a.csv", "name,gene\nT cell,CD3D\nB,MS4A1\nT cell,CD3E\n"),
        ("a.csv", "\ufeffGene;Cell type;note\nCD3D;T cell;x\nCD3E;T cell;\nMS4A1;B;\n"),
        ("a.csv", 'T cell,"CD3D, CD3E"\nB,MS4A1\n'),
    ],
)
def test_lists_of_genes_are_read_in_any_layout(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert read_sets(str(tmp_path / name)) == {"T cell": ["CD3D", "CD3E"], "B": ["MS4A1"]}


def test_the_table_for_blood_follows_the_species():
    assert "Ncr1" in blood_markers(["Cd3e", "Lyz2"])["NK"]
    assert "GNLY" in blood_markers(["CD3E", "LYZ"])["NK"]


def test_random_lists_of_genes_seldom_name_a_cluster():
    rng = np.random.default_rng(0)
    means = np.log1p(rng.lognormal(-1, 1.5, 2000) * rng.lognormal(0, 0.7, (10, 2000)))
    profiles = Profiles(means=means, shares=-np.expm1(-means))
    tables = ({str(n): rng.choice(2000, size) for n in range(10)} for size in (8, 20, 100) * 5)
    assert np.mean([bool(each.name) for t in tables for each in suggest(profiles, t)]) < 0.1


def test_inherited_columns_of_format_1_are_read_and_damage_is_explained(tmp_path):
    sample = Path(__file__).with_name("inherited-v1.npys")
    columns = read_file(str(sample))
    assert columns["doublet_score"].to_dict() == {"a": 0.25, "b": 0.5}
    assert columns["parent_label"].dropna().to_dict() == {"a": "T"}
    (tmp_path / "cut").write_bytes(sample.read_bytes()[:300])
    with pytest.raises(cellsne.InputError, match="damaged"):
        read_file(str(tmp_path / "cut"))
