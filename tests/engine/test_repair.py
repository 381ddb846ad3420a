import json
import shutil
import signal

import anndata
import pytest

import cellsne
from cellsne.store.lock import Lock
from cellsne.store.storage import open_storage
from tests.support.runs import (
    FLAGS,
    SETTINGS,
    STAGES,
    bits,
    command,
    data_files,
    finished_blocks,
    flip_a_bit,
    with_fault,
)


def cut(file):
    file.write_bytes(file.read_bytes()[:-7])


FAULTS = {
    "flipped bit": flip_a_bit,
    "cut block": cut,
    "missing file": lambda file: file.unlink(),
    "missing block": lambda file: shutil.rmtree(file.parents[1]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_verify_names_damage_and_run_recomputes_just_that(reference, finished, cli, fault):
    assert cli("verify", finished).status == 0
    before = finished_blocks(finished)
    files = [data_files(finished, stage)[0] for stage in STAGES]
    for file in files:
        FAULTS[fault](file)
    verdict = cli("verify", finished)
    assert verdict.status == 1
    assert verdict.out.count("damaged: ") == len(files)
    for file in files:
        assert f"damaged: {file.parents[1].relative_to(finished)}" in verdict.out
    assert cli("run", reference.counts, "--out", finished, *FLAGS).status == 0
    rewritten = {block for block, _ in finished_blocks(finished).items() - before.items()}
    assert rewritten == {file.parents[1] for file in files}
    assert cli("verify", finished).status == 0
    assert bits(finished) == reference.bits


@pytest.mark.parametrize(
    "pattern",
    [
        "manifest.json",
        "maps/*.json",
        "map.png",
        "stages/zarr.json",
        "stages/pca-*/zarr.json",
        "stages/sigma-*/*/zarr.json",
        "stages/embed-*/*.checkpoints/*/*/c.0.0",
    ],
)
def test_damage_outside_the_blocks_is_named_and_mended(reference, finished, cli, pattern):
    before = finished_blocks(finished)
    flip_a_bit(min(finished.glob(pattern)))
    verdict = cli("verify", finished)
    assert verdict.status != 0
    assert "damaged" in verdict.out + verdict.err
    assert cli("run", reference.counts, "--out", finished, *FLAGS).status == 0
    assert cli("verify", finished).status == 0
    assert finished_blocks(finished) == before


def test_a_damaged_last_checkpoint_gives_way_to_the_one_before(reference, finished, cli):
    for gone in ("stages/embed-*", "stages/quality-*", "maps"):
        shutil.rmtree(next(finished.glob(gone)))
    arguments = ["run", reference.counts, "--out", finished, *FLAGS]
    killed = command(*arguments, launcher=with_fault("embed", 250, "kill -KILL $PPID"))
    assert killed.returncode == -signal.SIGKILL
    older, last = sorted(
        (record.parent for record in finished.glob("stages/embed-*/*.checkpoints/*/zarr.json")),
        key=lambda checkpoint: int(checkpoint.name),
    )
    flip_a_bit(min(last.glob("*/c.0.0")))
    verdict = cli("verify", finished)
    assert verdict.status == 1
    assert str(last.relative_to(finished)) in verdict.out
    assert f"checkpoint at step {older.name}." in cli(*arguments).err
    assert cli("verify", finished).status == 0
    assert bits(finished) == reference.bits


def test_reading_a_damaged_run_is_an_error_and_never_a_wrong_answer(finished, tmp_path, cli):
    flip_a_bit(data_files(finished, "normalize")[0])
    exported = cli("export", finished, tmp_path / "out.h5ad")
    assert exported.status == 1
    assert "fails the checksum" in exported.err
    assert not (tmp_path / "out.h5ad").exists()


def test_a_result_that_the_user_edited_is_set_aside_and_not_lost(reference, finished):
    edited = anndata.read_h5ad(finished / "result.h5ad")
    edited.obs["mine"] = 1
    edited.write_h5ad(finished / "result.h5ad")
    with pytest.warns(cellsne.CellsneWarning, match="was changed after"):
        cellsne.run(reference.counts, finished, **SETTINGS)
    assert "mine" in anndata.read_h5ad(next(finished.glob("result.changed-*.h5ad"))).obs
    assert "mine" not in anndata.read_h5ad(finished / "result.h5ad").obs


def size(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def test_clean_deletes_only_what_no_kept_map_needs(reference, finished, cli):
    cellsne.run(reference.counts, finished, **SETTINGS | {"n_genes": 50, "until": "normalize"})
    cellsne.run(reference.counts, finished, **SETTINGS | {"n_iter": 30})
    (finished / "notes.txt").write_text("mine")
    full = size(finished)
    assert "Would free" in cli("clean", finished, "--dry-run").out
    assert size(finished) == full

    assert cli("clean", finished).status == 0
    assert size(finished) < full
    assert len(list(finished.glob("stages/normalize-*"))) == 1
    assert cli("verify", finished).status == 0
    for kept in json.loads(cli("status", finished, "--json").out)["maps"]:
        assert "X_tsne" in cellsne.open(finished, map=kept["key"]).to_anndata(neighbors=5).obsm
    before = finished_blocks(finished)
    assert cli("run", reference.counts, "--out", finished, *FLAGS).status == 0
    assert finished_blocks(finished) == before

    assert cli("clean", finished, "--earlier-maps").status == 0
    assert len(list(finished.glob("stages/embed-*"))) == 1
    for output in ("result.h5ad", "map.png", "report.html"):
        (finished / output).unlink()
    assert cli("run", reference.counts, "--out", finished, *FLAGS).status == 0
    assert (finished / "notes.txt").read_text() == "mine"


def test_a_cleaned_run_can_still_be_repaired(reference, finished, cli):
    cli("clean", finished)
    for stage in ("neighbors", "embed"):
        flip_a_bit(data_files(finished, stage)[0])
    assert cli("run", reference.counts, "--out", finished, *FLAGS).status == 0
    assert cli("verify", finished).status == 0
    assert bits(finished)["map"] == reference.bits["map"]


def test_clean_refuses_a_run_in_progress_and_a_folder_that_is_no_run(finished, tmp_path, cli):
    with Lock(open_storage(finished)):
        assert "in use" in cli("clean", finished).err
    (tmp_path / "other/scratch").mkdir(parents=True)
    assert cli("clean", tmp_path / "other").status == 2
    assert [path.name for path in (tmp_path / "other").iterdir()] == ["scratch"]
