"""Objects that R itself wrote. The counts are a formula, which is worked out again here."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cellsne.errors import InputError
from tests.readers.writers import read, whole
from tests.support.runs import need_programs

pytest.importorskip("rdata")

SAMPLES = Path(__file__).with_name("r")
GENE, CELL = np.meshgrid(np.arange(1, 41), np.arange(1, 61))
COUNTS = (GENE * CELL + GENE // 3 + CELL // 7) % 11 // 4 * (1 + CELL % 3)
GENES = [*(f"G{number}" for number in range(1, 40)), "MT-CO1"]
CELLS = [f"cell{number}" for number in range(1, 61)]
OBJECTS = ["seurat_3.rds", "seurat_4.rds", "seurat_5.rds", "experiment.rds", "ranged.rds"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    need_programs("Rscript")
    folder = tmp_path_factory.mktemp("r")
    for sample in SAMPLES.glob("*.rds"):
        shutil.copy(sample, folder)
    subprocess.run(["Rscript", SAMPLES / "write_objects.R", folder], check=True, timeout=300)
    return folder


@pytest.mark.parametrize(
    "name", [*OBJECTS, "workspace.RData", "sparse.rds", "triplets.rds", "by_rows.rds", "text.rds"]
)
def test_the_counts_and_their_names_are_read(saved, name):
    source = read(saved / name)
    assert np.array_equal(whole(source), COUNTS)
    assert (source.obs().index.tolist(), source.var().index.tolist()) == (CELLS, GENES)


@pytest.mark.parametrize("name", OBJECTS)
def test_the_cells_columns_keep_their_types_and_gaps(saved, name):
    obs = read(saved / name).obs()
    assert obs["donor"].tolist()[:2] == ["001", "Zoë"] and obs["donor"].isna().sum() == 20
    assert set(obs["latin"]) == {"café"}
    assert obs["stage"].cat.categories.tolist()[:2] == ["late", "early"]
    assert obs["stage"].cat.codes.tolist() == [0, 1, -1, 0] * 15
    np.testing.assert_array_equal(obs["age"], [np.nan, *range(2, 61)])
    np.testing.assert_array_equal(obs["dose"], np.arange(1, 61) / 4)
    assert obs["passed"].array.equals(pd.array([True, False, None] * 20))
    if name.startswith("seurat"):
        assert obs["active.ident"].tolist() == ["T"] * 30 + ["B"] * 30
        np.testing.assert_array_equal(obs["nCount_RNA"], COUNTS.sum(1))
    else:
        assert obs["plate"].tolist() == ["p"] * 10 + ["q"] * 50


@pytest.mark.parametrize("name", OBJECTS)
def test_flags_choose_an_assay_a_layer_or_a_reduction(saved, name):
    assert np.array_equal(whole(read(saved / name, modality="ADT")), COUNTS[:, :3])
    embedding = np.arange(1, 181).reshape(3, 60).T / 8
    assert np.array_equal(whole(read(saved / name, use_rep="pca")), embedding)
    layer, logged = "logcounts", np.log2(COUNTS + 1)
    if name.startswith("seurat"):
        layer, logged = "data", np.log1p(1e4 * COUNTS / COUNTS.sum(1, keepdims=True))
    np.testing.assert_allclose(whole(read(saved / name, layer=layer)), logged, rtol=1e-6)
    for flag, offered in {"modality": "ADT", "layer": layer, "use_rep": "pca"}.items():
        with pytest.raises(InputError, match=f"one of: .*{offered}"):
            read(saved / name, **{flag: "absent"})


def test_an_experiments_genes_keep_their_columns_and_a_nested_table_is_named(saved):
    source = read(saved / "experiment.rds")
    assert source.var()["ID"].iloc[-1] == "ENSG00000000040"
    assert any("left out the columns nested" in note for note in source.notes())


def test_a_matrix_may_have_its_cells_in_rows(saved):
    source = read(saved / "transposed.rds", cells_in="rows")
    assert np.array_equal(whole(source), COUNTS) and source.obs().index.tolist() == CELLS


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("list.rds", "class list(?s:.*)save each element"),
        ("two.RData", "several objects with counts: experiment, object"),
        ("delayed.rds", "DelayedMatrix(?s:.*)dgCMatrix"),
    ],
)
def test_what_cannot_be_read_is_named_with_the_way_out(saved, name, message):
    with pytest.raises(InputError, match=message):
        read(saved / name)


def test_a_cut_or_damaged_file_gets_a_message(saved, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "broken.rds"
    for name in ("ranged.rds", "experiment.rds"):
        whole = (saved / name).read_bytes()
        for length in [*rng.integers(100, len(whole), 10), len(whole) - 1]:
            path.write_bytes(whole[:length])
            with pytest.raises(InputError, match=r"broken\.rds"):
                read(path)


def test_without_the_extra_the_message_names_it(monkeypatch):
    monkeypatch.setattr("cellsne.readers.formats.r_objects.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"cellsne\[r\]"):
        read(SAMPLES / "seurat_5.rds")


def test_in_a_folder_objects_are_samples_only_if_nothing_else_is(saved, tmp_path):
    shutil.copy(saved / "sparse.rds", tmp_path / "a.rds")
    assert np.array_equal(whole(read(tmp_path)), COUNTS)
    table = pd.DataFrame(COUNTS[:50].T, GENES, CELLS[:50])
    table.to_csv(tmp_path / "counts.csv")
    assert read(tmp_path, cells_in="columns").shape == (50, 40)


def test_objects_that_are_given_together_are_samples(saved):
    source = read([saved / "seurat_5.rds", saved / "experiment.rds"])
    assert np.array_equal(whole(source), np.vstack([COUNTS, COUNTS]))
    assert source.obs()["sample"].unique().tolist() == ["seurat_5", "experiment"]
