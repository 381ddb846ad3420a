import json
import os
import shutil
from dataclasses import replace

import anndata
import h5py
import numpy as np
import pytest

import cellsne
from cellsne.api import fulfil
from cellsne.engine import graph
from cellsne.engine.observer import Observer
from cellsne.engine.request import Request
from cellsne.settings import DECLARED, Settings
from cellsne.stages import embed
from cellsne.store.manifest import write_manifest
from tests.pipeline.helpers import FLAGS, SETTINGS, STAGES, bits, finished_blocks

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
    monkeypatch.setattr(embed, "STAGE", replace(embed.STAGE, version=embed.STAGE.version + 1))
    before = finished_blocks(finished)
    with pytest.warns(cellsne.CellsneWarning, match=f"begun with cellsne {cellsne.__version__}"):
        cellsne.run(reference.counts, finished, **SETTINGS)
    assert stages_written(before, finished) == {"embed", "quality"}
    maps = json.loads(cli("status", finished, "--json").out)["maps"]
    [earlier] = [kept for kept in maps if not kept["current"]]
    assert earlier["differs"] == {"cellsne": cellsne.__version__}
    reopened = cellsne.open(finished, map=earlier["key"])
    assert reopened["embed"].positions.tobytes() == reference.bits["map"]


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
    assert states == ["done"] * 4 + ["waiting"] * 5
    with pytest.raises(cellsne.InputError, match="no finished embed stage"):
        cellsne.open(tmp_path)["embed"]


def test_resuming_under_other_versions_gets_a_warning(reference, tmp_path):
    run = cellsne.run(reference.counts, tmp_path, until="ingest", **SETTINGS)
    write_manifest(run.storage, {**run.manifest, "versions": {"numpy": "1.0"}})
    with pytest.warns(cellsne.CellsneWarning, match="numpy 1.0"):
        cellsne.run(reference.counts, tmp_path, until="filter", **SETTINGS)


def other_value(setting):
    candidates = [0.7, 3, 4, True, False, "random", *setting.allowed.replace(",", "").split()]
    for candidate in candidates:
        try:
            value = setting.convert(candidate)
        except cellsne.InputError:
            continue
        if value != setting.default:
            return value
    raise AssertionError(setting.name)


@pytest.mark.parametrize(
    "name",
    [
        n
        for n, s in DECLARED.items()
        if s.declaration.stage in graph.REGULAR and n not in ("obs", "gene_list")
    ],
)
def test_a_setting_changes_the_keys_from_its_own_stage_on(name):
    changed = Settings.stored({name: other_value(DECLARED[name])})
    ours, theirs = graph.plan("input", Settings()), graph.plan("input", changed)
    first = graph.REGULAR.index(DECLARED[name].declaration.stage)
    for stage in ours:
        assert (ours[stage] == theirs[stage]) == (graph.REGULAR.index(stage) < first), stage


def test_a_side_file_joins_the_key_by_content_and_not_by_name(tmp_path):
    def key(name, text):
        (tmp_path / name).write_text(text)
        return graph.plan("input", replace(Settings(), gene_list=str(tmp_path / name)))["pca"]

    assert key("a.txt", "CD3E\n") == key("b.txt", "CD3E\n") != key("a.txt", "CD19\n")


def test_an_array_as_start_is_kept_in_the_run_folder(reference, finished, tmp_path, cli):
    start = np.random.default_rng(0).normal(size=(cellsne.open(finished)["filter"].cells, 2))
    settings = SETTINGS | {"n_iter": 0, "until": "embed"}
    run = cellsne.run(reference.counts, finished, init=start, **settings)
    assert np.corrcoef(run["embed"].positions[:, 0], start[:, 0])[0, 1] > 0.9999
    moved = finished.rename(tmp_path / "moved")
    assert cli("reproduce", moved, "--out", tmp_path / "again").status == 0
