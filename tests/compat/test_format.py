import json
import re
import tarfile

import pytest
import zarr

import cellsne
from cellsne.engine.runner import ZIPPED_FROM
from cellsne.neighbors.graph import block_count
from cellsne.preprocess.sums import shares_of
from cellsne.readers.source import cells_per_block
from cellsne.store.completion import Completion
from cellsne.store.manifest import FORMAT
from tests.compat.make_format_sample import SAMPLES
from tests.support.reports import write_report
from tests.support.runs import PROJECT, STAGES

pytestmark = pytest.mark.second_set


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_folder_of_every_released_format_still_opens(version, tmp_path, cli):
    with tarfile.open(SAMPLES / f"format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    expected = json.loads((tmp_path / "run/expected.json").read_text())
    run = cellsne.open(tmp_path / "run")
    result = run.to_anndata(neighbors=3)
    assert result.obs_names.tolist() == expected["cells"]
    assert result.var_names.tolist() == expected["genes"]
    assert result.X.sum() == pytest.approx(expected["sum"])
    assert result.obsm["X_tsne"].tolist() == expected["map"]
    assert cli("verify", run.path).status == 0
    write_report(run, tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size


def test_a_folder_of_a_later_format_is_refused_and_left_alone(reference, finished, cli):
    later = json.dumps({"cellsne_format": FORMAT + 1})
    (finished / "manifest.json").write_text(later)
    for arguments in (["status", finished], ["run", reference.counts, "--out", finished]):
        assert "Upgrade cellsne" in cli(*arguments).err
    assert (finished / "manifest.json").read_text() == later


def test_the_stages_are_one_zarr_hierarchy_of_checksummed_arrays_and_nothing_else(reference):
    nodes = dict(zarr.open_group(reference.run / "stages", mode="r").members(max_depth=None))
    arrays = {name: node for name, node in nodes.items() if isinstance(node, zarr.Array)}
    assert len(arrays) > 50
    assert all("crc32c" in json.dumps(array.metadata.to_dict()) for array in arrays.values())
    for file in reference.run.glob("stages/**/*"):
        name = file.relative_to(reference.run / "stages")
        assert str(name) in nodes or file.name == "zarr.json" or str(name.parent) in arrays


def test_the_steps_that_the_specification_names_exist(reference):
    page = (PROJECT / "docs/run-folder.md").read_text().partition("| Stage | Step |")[2]
    rows = re.findall(r"(?m)^\| `(\w+)` \| (.*?) \|", page)
    assert len(rows) == 22
    for stage, steps in rows:
        for step in re.findall(r"\w+", steps) if stage in STAGES else ():
            assert any(reference.run.glob(f"stages/{stage}-*/{step}/0/zarr.json")), (stage, step)


def block_counts(stage, step, input_cells, kept_cells):
    """The numbers of blocks that a step can have, by the stages' own rules."""
    blocks = -(-input_cells // cells_per_block(input_cells))
    if (stage, step) in (("filter", "cells"), ("normalize", "moments")):
        return [len(shares_of(blocks))]
    if stage in ("neighbors", "sigma", "affinity"):
        return [1, block_count(kept_cells)]
    return [1, blocks, blocks + 1, len(shares_of(blocks))]


def test_the_steps_of_a_hundred_million_cells_stay_manageable(reference):
    """Where a step's count fits several rules, or none, the one that grows most is taken."""
    run, tasks, files = cellsne.open(reference.run), [], 0
    for stage, folder in run.manifest["stages"].items():
        completion = Completion.find(run.storage, folder)
        for step, blocks in zip(
            completion.steps, completion.blocks(run.storage, folder), strict=True
        ):
            measured = block_counts(stage, step, run["ingest"].shape[0], run["filter"].cells)
            planned = block_counts(stage, step, 100_000_000, 100_000_000)
            fitting = [p for m, p in zip(measured, planned, strict=True) if m == len(blocks)]
            tasks.append(max(fitting or planned))
            is_zipped = tasks[-1] >= ZIPPED_FROM
            files += tasks[-1] * (1 if is_zipped else len(run.storage.sizes(blocks[0].path)))
    assert 10_000 < max(tasks) < 20_000
    assert sum(tasks) < 100_000
    assert files < 100_000
