"""A folder of release 0.2 whose input is read differently today."""

import tarfile
import warnings
from pathlib import Path

import pytest

import cellsne
from cellsne.cli.main import main

SAMPLE = Path(__file__).with_name("samples") / "0.2.0-misread.tar.xz"
# Those with which release 0.2 made the folders, as far as the filter.
SETTINGS = {"min_genes": 5, "n_genes": 20, "n_pcs": 4, "until": "filter"}


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("htseq", "30 genes where there were 31.*__no_feature"),
        ("mito", "3 mitochondrial genes where there were 0"),
    ],
)
def test_it_opens_and_reproduces_and_a_new_run_says_why_it_starts_again(
    name, reason, tmp_path, monkeypatch, capsys
):
    with tarfile.open(SAMPLE) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    old = cellsne.open(name)
    assert not old["ingest"].mitochondrial().any()
    assert main(["reproduce", name, "--input", f"{name}.csv", "--out", "again"]) == 0
    assert ["filter", "same", "bits"] in map(str.split, capsys.readouterr().out.splitlines())
    with pytest.warns(cellsne.CellsneWarning, match=f"starts again: it has {reason}"):
        new = cellsne.run(f"{name}.csv", name, **SETTINGS)
    assert new.manifest["stages"]["filter"] != old.manifest["stages"]["filter"]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*starts again")
        cellsne.run(f"{name}.csv", name, **SETTINGS)
    literal = cellsne.run(f"{name}.csv", name, reading="literal", **SETTINGS)
    assert literal.manifest["stages"]["filter"] == old.manifest["stages"]["filter"]
