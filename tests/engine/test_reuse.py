import json
import os
import shutil

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest

import cellsne
from cellsne.api import fulfil
from cellsne.engine.observer import Observer
from cellsne.engine.request import Request
from cellsne.stages import embed
from cellsne.store.manifest import write_manifest
from tests.support.runs import FLAGS, SETTINGS, STAGES, bits, finished_blocks

pytestmark = pytest.mark.quick


def stages_written(before, folder):
    new = finished_blocks(folder).items() - before.items()
    return {block.parents[1].name.partition("-")[0] for block, _ in new}


def test_the_same_command_again_computes_nothing(reference, finished, cli):
    before, result = finished_blocks(finished), (finished / "result.h5ad").stat().st_ino
    again = cli("run", reference.counts, "--out", finished, *FLAGS)
    assert again.status == 0
    assert "done in" not in again.err
    assert finished_blocks(finished) == before
    assert (finished / "result.h5ad").stat().st_ino == result


def test_a_new_perplexity_reuses_the_pca_and_the_earlier_map_stays(reference, finished, cli):
    before = finished_blocks(finished)
    run = cellsne.run(reference.counts, finished, **SETTINGS | {"perplexity": 5})
    assert stages_written(before, finished) == set(STAGES[STAGES.index("neighbors") :])
    written = anndata.read_h5ad(finished / "result.h5ad").obsm["X_tsne"]
    assert written.tobytes() == run["embed"].positions.tobytes() != reference.bits["map"]
    [earlier] = [
        m for m in json.loads(cli("status", finished, "--json").out)["maps"] if m["differs"]
    ]
    assert earlier["differs"] == {"perplexity": 10}
    reopened = cellsne.open(finished, map=earlier["key"][:8])
    assert reopened.to_anndata().obsm["X_tsne"].tobytes() == reference.bits["map"]


def test_a_release_with_another_method_says_so_and_keeps_the_earlier_map(
    reference, finished, cli, monkeypatch
):
    monkeypatch.setattr("cellsne.store.manifest.__version__", "99.0")
    monkeypatch.setitem(vars(embed.STAGE), "version", embed.STAGE.version + 1)
    before = finished_blocks(finished)
    with pytest.warns(cellsne.CellsneWarning, match=f"begun with cellsne {cellsne.__version__}"):
        cellsne.run(reference.counts, finished, **SETTINGS)
    assert stages_written(before, finished) == {"embed", "quality"}
    maps = json.loads(cli("status", finished, "--json").out)["maps"]
    [earlier] = [kept for kept in maps if not kept["current"]]
    assert earlier["differs"] == {"cellsne": cellsne.__version__}
    reopened = cellsne.open(finished, map=earlier["key"])
    assert reopened["embed"].positions.tobytes() == reference.bits["map"]


def write_table(file, reference, **columns):
    cells = anndata.read_h5ad(reference.counts, backed="r").obs_names
    values = {name: np.resize(labels, len(cells)) for name, labels in columns.items()}
    pd.DataFrame(values, cells).to_csv(file, index_label="barcode")
    return file


def test_a_new_table_or_colour_recomputes_no_pca_neighbors_or_map(reference, finished, tmp_path):
    before = finished_blocks(finished)
    table = write_table(tmp_path / "cells.csv", reference, donor=["a", "b"])
    cellsne.run(reference.counts, finished, obs=table, **SETTINGS)
    assert stages_written(before, finished) == {"metadata", "quality"}
    assert set(anndata.read_h5ad(finished / "result.h5ad").obs["donor"]) == {"a", "b"}
    before = finished_blocks(finished)
    cellsne.run(reference.counts, finished, obs=table, color="donor", **SETTINGS)
    assert finished_blocks(finished) == before


def test_only_a_column_that_a_stage_reads_joins_its_key(reference, finished, tmp_path):
    def written(**columns):
        before = finished_blocks(finished)
        table = write_table(tmp_path / "cells.csv", reference, **columns)
        settings = SETTINGS | {"obs": table, "batch_key": "donor", "until": "normalize"}
        cellsne.run(reference.counts, finished, **settings)
        assert "normalize" in cellsne.open(finished)
        return stages_written(before, finished)

    assert written(donor=["a", "b"], age=[1]) == {"metadata", "normalize"}
    assert written(donor=["a", "b"], age=[2]) == {"metadata"}
    assert written(donor=["a", "b", "b"], age=[2]) == {"metadata", "normalize"}


def change_one_count(file):
    times = file.stat()
    with h5py.File(file, "r+") as opened:
        opened["X/data"][5000] += 1
    os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))


def test_a_moved_input_is_reused_and_a_changed_one_is_noticed(reference, finished, tmp_path):
    moved = shutil.copy(reference.counts, tmp_path / "moved.h5ad")
    before = finished_blocks(finished)
    first = cellsne.run(moved, finished, until="filter", **SETTINGS)
    assert finished_blocks(finished) == before
    change_one_count(moved)
    with pytest.raises(cellsne.InputError, match="has changed"):
        first.check_input()
    second = cellsne.run(moved, finished, until="filter", **SETTINGS)
    totals = [run["filter"].cell_measures()["total_counts"] for run in (first, second)]
    assert np.sum(totals[1] - totals[0]) == 1


def test_an_input_that_changes_in_mid_run_leaves_nothing_under_its_old_key(reference, tmp_path):
    class Toucher(Observer):
        def advanced(self, step, done, total):
            if total > 1 and done == total:
                os.utime(counts, ns=(0, 0))

    counts = shutil.copy(reference.counts, tmp_path / "counts.h5ad")
    with pytest.raises(cellsne.InputError, match="changed as it was read"):
        fulfil(Request.of(counts, tmp_path / "run", SETTINGS), Toucher())
    assert not list(tmp_path.glob("run/stages/filter-*"))


def test_a_refused_setting_leaves_the_finished_run_in_place(reference, finished, cli):
    assert cli("run", reference.counts, "--out", finished, *FLAGS, "--min-genes", 9999).status == 2
    assert bits(finished) == reference.bits


def test_until_stops_after_its_stage(reference, tmp_path, cli):
    stopped = cli("run", reference.counts, "--out", tmp_path, "--until", "pca", *FLAGS)
    assert "Stopped after pca" in stopped.out
    assert not (tmp_path / "result.h5ad").exists()
    states = [s["state"] for s in json.loads(cli("status", tmp_path, "--json").out)["stages"]]
    assert states == ["done"] * 4 + ["waiting"] * (len(STAGES) - 4)
    with pytest.raises(cellsne.InputError, match="no finished embed stage"):
        cellsne.open(tmp_path)["embed"]


def test_resuming_under_other_versions_gets_a_warning(reference, tmp_path):
    run = cellsne.run(reference.counts, tmp_path, until="ingest", **SETTINGS)
    write_manifest(run.storage, {**run.manifest, "versions": {"numpy": "1.0"}})
    with pytest.warns(cellsne.CellsneWarning, match="numpy 1.0"):
        cellsne.run(reference.counts, tmp_path, until="filter", **SETTINGS)


def test_an_array_as_start_is_kept_in_the_run_folder(reference, finished, tmp_path, cli):
    start = np.random.default_rng(0).normal(size=(cellsne.open(finished)["filter"].cells, 2))
    settings = SETTINGS | {"n_iter": 0, "until": "embed"}
    run = cellsne.run(reference.counts, finished, init=start, **settings)
    assert np.corrcoef(run["embed"].positions[:, 0], start[:, 0])[0, 1] > 0.9999
    moved = finished.rename(tmp_path / "moved")
    assert cli("reproduce", moved, "--out", tmp_path / "again").status == 0
