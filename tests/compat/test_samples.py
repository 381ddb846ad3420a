"""What each release wrote, in the hands of this one."""

import json
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

import cellsne
from cellsne.cli.main import main
from tests.compat.cases import MAPS, cells, digest, series
from tests.support.runs import finished_blocks

SAMPLES = Path(__file__).with_name("samples")
UP_TO_P = {"filter", "normalize", "pca", "harmony", "neighbors", "sigma", "affinity"}
CLASSIC = {"schedule": "classic"}
EVERY_RELEASE = pytest.mark.parametrize("expected", ["0.2.0", "0.3.0", "0.4.0"], indirect=True)


@pytest.fixture
def expected(request, tmp_path, monkeypatch):
    """Of release 0.2, unless the test names another."""
    with tarfile.open(SAMPLES / f"{getattr(request, 'param', '0.2.0')}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path / "sample")
    return json.loads(Path("expected.json").read_text())


@pytest.mark.parametrize("name", MAPS)
def test_the_classic_schedule_gives_the_released_bits(expected, name):
    count, settings = MAPS[name]
    positions = cellsne.TSNE(**settings, **CLASSIC).fit_transform(cells(count))
    assert digest(positions) == expected["maps"][name]


@pytest.mark.parametrize("expected", ["0.3.0"], indirect=True)
@pytest.mark.parametrize("name", MAPS)
def test_the_default_schedule_with_its_gaps_gives_the_released_bits(expected, name):
    count, settings = MAPS[name]
    positions = cellsne.TSNE(**settings, close_gaps=False).fit_transform(cells(count))
    assert digest(positions) == expected["maps"][name]


@pytest.mark.parametrize("expected", ["0.4.0"], indirect=True)
@pytest.mark.parametrize("name", MAPS)
def test_the_defaults_give_the_released_bits(expected, name):
    count, settings = MAPS[name]
    assert digest(cellsne.TSNE(**settings).fit_transform(cells(count))) == expected["maps"][name]


def test_the_classic_schedule_gives_the_released_series(expected):
    maps = cellsne.DynamicTSNE(**CLASSIC).fit_transform(series())
    assert digest(np.concatenate(maps)) == expected["maps"]["dynamic"]


@pytest.mark.second_set
@pytest.mark.filterwarnings("ignore:This run was begun")
@pytest.mark.parametrize("name", ["plain", "table"])
def test_the_old_command_reuses_all_up_to_p_and_keeps_the_old_map(expected, name):
    if name == "table":
        pytest.importorskip("harmonypy")
    old, before = cellsne.open(name), finished_blocks(name)
    positions, obs = old["embed"].positions, old.to_anndata().obs
    for _ in range(2):
        # With a batch key, the defaults have changed, as the upgrade notes say.
        as_then = ["--no-scale", "--batch-method", "harmonypy"] if name == "table" else []
        assert main(["run", *expected["commands"][name], *as_then, "--out", name]) == 0
        theirs, ours = old.manifest["stages"], cellsne.open(name).manifest["stages"]
        for stage in UP_TO_P & theirs.keys() | ({"ingest"} if name == "plain" else set()):
            assert ours[stage] == theirs[stage]
    assert before.items() <= finished_blocks(name).items()
    assert cellsne.open(name).to_anndata().obs["cell_class"].equals(obs["cell_class"])
    assert main(["clean", name]) == main(["verify", name]) == 0
    kept = cellsne.open(name, map=theirs["embed"].removeprefix("embed-"))
    np.testing.assert_array_equal(kept["embed"].positions, positions)


def test_a_table_can_be_added_to_a_released_folder_without_a_new_pca(expected):
    Path("donors.csv").write_text(Path("cells.csv").read_text().replace("cell_class", "donor"))
    pca = cellsne.open("plain").manifest["stages"]["pca"]
    words = [*expected["commands"]["plain"], "--obs", "donors.csv", "--until", "pca"]
    assert main(["run", *words, "--out", "plain"]) == 0
    assert cellsne.open("plain").manifest["stages"]["pca"] == pca
    assert "donor" in cellsne.open("plain").to_anndata().obs


def test_a_changed_table_is_not_taken_for_the_released_one(expected):
    lines = Path("cells.csv").read_text().splitlines()
    rows = [f"{line.split(',')[0]},{'ab'[n % 2]}" for n, line in enumerate(lines[1:])]
    Path("cells.csv").write_text("\n".join([lines[0], *rows]))
    pca = cellsne.open("table").manifest["stages"]["pca"]
    assert main(["run", *expected["commands"]["table"], "--until", "pca", "--out", "table"]) == 0
    assert cellsne.open("table").manifest["stages"]["pca"] != pca


@EVERY_RELEASE
def test_reproduce_gives_the_released_bits(expected, capsys):
    words = ["latent", "--input", "counts.h5ad", "--obs", "cells.csv", "--out", "again"]
    assert main(["reproduce", *words]) == 0
    assert ["embed", "same", "bits"] in map(str.split, capsys.readouterr().out.splitlines())


def test_a_released_job_script_still_starts(expected):
    for name in ("driver.sh", "jobs.json"):
        file = Path("queued/jobs", name)
        file.write_text(file.read_text().replace(expected["folder"], str(Path.cwd())))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    job = ["bash", "driver.sh"]
    subprocess.run(job, cwd="queued/jobs", env=os.environ | {"PATH": path}, check=True)
    assert cellsne.open("queued")["embed"].steps == cellsne.open("plain")["embed"].steps


@EVERY_RELEASE
def test_released_estimators_unpickle_and_work(expected):
    fitted = pickle.loads(Path("estimators.pickle").read_bytes())
    for name, placed in np.load("placed.npz").items():
        np.testing.assert_allclose(fitted[name].transform(cells(70)[60:]), placed, atol=1e-4)
    for name, data in {"tsne": cells(60), "dynamic": series()}.items():
        before = getattr(fitted[name], "embedding_" if name == "tsne" else "embeddings_")
        np.testing.assert_array_equal(fitted[name].fit_transform(data), before)
