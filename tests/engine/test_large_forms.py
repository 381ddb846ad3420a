"""What large runs store differently, brought down to a small one."""

import numpy as np
import pytest

import cellsne
from cellsne.cli.main import main
from cellsne.engine import driver, runner
from cellsne.simulate import write_atlas
from cellsne.stages import normalize
from tests.support.runs import FLAGS, bits, flip_a_bit

QUICK = {"min_genes": 5, "n_iter": 20, "until": "embed"}


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    return write_atlas(tmp_path_factory.mktemp("large") / "counts.h5ad", 600, 400, depth=300)


def steps(run, stage):
    return set(run.storage.children(f"stages/{run.manifest['stages'][stage]}")) - {"zarr.json"}


def test_a_run_stored_as_plain_csr_reproduces_as_codes(counts, tmp_path, monkeypatch):
    plain = cellsne.run(counts, tmp_path / "plain", **QUICK)
    monkeypatch.setattr(normalize, "_CODED_FROM", 0)
    monkeypatch.setattr(driver, "_WORKING_BYTES_KEPT", 0)
    assert main(["reproduce", plain.path, "--out", str(tmp_path / "coded")]) == 0
    coded = cellsne.open(tmp_path / "coded")
    assert "entries" in coded["normalize"].matrix[0].block.load()
    assert steps(plain, "pca") - steps(coded, "pca") == {"covariance"}

    changed = dict(plain["normalize"].matrix[0].block.load())
    changed["data"] = np.nextafter(changed["data"], np.float32(9))
    plain["normalize"].matrix[0].block.write(changed)
    assert main(["reproduce", plain.path, "--out", str(tmp_path / "again")]) == 1


def test_a_stage_without_its_working_steps_is_reused_and_repaired(counts, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "_WORKING_BYTES_KEPT", 0)
    given = QUICK | {"neighbors_method": "blocked"}
    run = cellsne.run(counts, tmp_path, **given)
    block = run["neighbors"].blocks[0].block
    before = block.digests()
    assert steps(run, "neighbors") == {"groups", "search"}
    assert main(["verify", run.path]) == 0
    run.storage.remove(block.path)
    assert cellsne.run(counts, tmp_path, **given)["neighbors"].blocks[0].block.digests() == before
    assert steps(run, "neighbors") == {"groups", "search"}


def test_zipped_blocks_have_the_same_bits_and_are_verified_and_repaired(
    reference, finished, tmp_path, monkeypatch, cli
):
    monkeypatch.setattr(runner, "ZIPPED_FROM", 2)
    zipped = tmp_path / "zipped"
    assert cli("reproduce", finished, "--out", zipped).status == 0
    assert bits(zipped) == reference.bits
    [file] = zipped.glob("stages/pca-*/scores/1.zip")
    # The other run is as release 0.3 would have stored it, and is repaired with a zip file.
    [older] = finished.glob("stages/pca-*/scores/1/x/c.0.0")
    for folder, damaged in ((zipped, file), (finished, older)):
        flip_a_bit(damaged)
        assert "scores/1" in cli("verify", folder).out
        assert cli("run", reference.counts, "--out", folder, *FLAGS).status == 0
        assert cli("verify", folder).status == 0
        assert bits(folder) == reference.bits


@pytest.mark.parametrize(("method", "is_shared"), [("auto", True), ("blocked", False)])
def test_the_search_version_counts_only_where_that_search_runs(counts, tmp_path, method, is_shared):
    default, classic = (
        cellsne.run(counts, tmp_path, **QUICK, neighbors_method=method, preset=preset).manifest
        for preset in ("default", "classic")
    )
    assert (default["stages"]["affinity"] == classic["stages"]["affinity"]) == is_shared
