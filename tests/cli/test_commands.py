import json
import os
import pty
import shutil
import subprocess
import sys
from importlib import metadata

import anndata
import numpy as np
import pytest

import cellsne
from cellsne.cli.main import COMMANDS
from cellsne.settings import DECLARED
from cellsne.store.blocks import StoredBlock
from tests.support.runs import CELLS, CELLSNE, FLAGS, SETTINGS, STAGES, command, data_files

SPY = """
import sys
from cellsne.cli.main import main
sockets = []
sys.addaudithook(lambda event, args: event == "socket.bind" and sockets.append(args))
for arguments in sys.argv[1:]:
    try:
        main(arguments.split("|"))
    except SystemExit:
        pass
print(len(sockets), *sys.modules)
"""


def spy(*commands):
    """How many sockets the commands bound, and which modules they imported."""
    done = command(*("|".join(map(str, c)) for c in commands), launcher=[sys.executable, "-c", SPY])
    assert done.returncode == 0, done.stderr
    bound, *modules = done.stdout.splitlines()[-1].split()
    return int(bound), set(modules)


def test_help_imports_nothing_heavy():
    _, modules = spy(["--help"], *([name, "--help"] for name in COMMANDS))
    assert "cellsne.cli.submit" in modules
    assert not modules & {"numpy", "numba", "pandas", "dask"}


def test_a_default_run_opens_no_port_and_imports_no_cluster(reference, tmp_path):
    bound, modules = spy(["run", reference.counts, "--out", tmp_path, *FLAGS])
    assert (tmp_path / "map.png").exists()
    assert bound == 0
    unwanted = {"distributed", "sklearn", "pynndescent", "scipy.stats", "dask.array"}
    assert not modules & {*unwanted, "matplotlib.pyplot"}


def test_the_demo_ends_with_a_summary_and_a_map(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = cli("demo")
    assert done.status == 0
    result = anndata.read_h5ad("demo/result.h5ad")
    assert np.isfinite(result.obsm["X_tsne"]).all()
    for expected in (f"{result.n_obs:,}", "--min-genes", *STAGES, "demo/map.png"):
        assert expected in done.out
    assert "\r" not in done.err


def test_a_terminal_gets_bars(reference, tmp_path):
    ours, theirs = pty.openpty()
    subprocess.run(["stty", "cols", "80", "rows", "24"], stdin=theirs, check=True)
    arguments = ["run", reference.counts, "--out", tmp_path, "--until", "filter", *FLAGS]
    with subprocess.Popen([*CELLSNE, *arguments], stderr=theirs, stdout=subprocess.DEVNULL):
        shown = b""
        while b"filter       done" not in shown:
            shown += os.read(ours, 4096)
    os.close(theirs)
    os.close(ours)
    assert b"0/4 [" in shown


def test_the_manifest_holds_what_is_needed_to_repeat_the_run(reference):
    manifest = json.loads((reference.run / "manifest.json").read_text())
    assert manifest["inputs"] == [str(reference.counts)]
    assert manifest["fingerprint"]
    assert manifest["settings"].keys() == DECLARED.keys() - {"prologue", "directives"}
    assert manifest["settings"].items() >= {**SETTINGS, "seed": 0}.items()
    assert manifest["versions"]["numba"] == metadata.version("numba")


def test_status_gives_each_stage_its_state_time_and_memory(reference, cli):
    state = json.loads(cli("status", reference.run, "--json").out)
    assert state["finished"]
    assert [stage["name"] for stage in state["stages"]] == STAGES
    assert all(s["seconds"] > 0 and s["memory"] > 2**25 and s["disk"] for s in state["stages"])
    assert cli("status", reference.run).out.count(" done ") == len(STAGES)


def test_reproduce_needs_the_manifest_alone(reference, tmp_path, cli):
    (tmp_path / "bare").mkdir()
    shutil.copy(reference.run / "manifest.json", tmp_path / "bare")
    assert cli("reproduce", tmp_path / "bare", "--out", tmp_path / "new").status == 0
    assert cellsne.open(tmp_path / "new")["embed"].positions.tobytes() == reference.bits["map"]


def test_reproduce_names_the_stage_that_differs(finished, tmp_path, cli):
    path = data_files(finished, "sigma")[0].parents[1].relative_to(finished)
    block = StoredBlock(cellsne.open(finished).storage, str(path))
    block.write({name: array + 1 for name, array in block.load().items()})
    done = cli("reproduce", finished, "--out", tmp_path / "new")
    assert done.status == 1
    assert done.out.count("same bits") == len(STAGES) - 1
    assert "first in sigma" in done.out


def test_reproduce_refuses_another_input_and_a_used_folder(reference, tmp_path, cli):
    other = cli("reproduce", reference.run, "--out", tmp_path, "--input", reference.csc)
    assert (other.status, "is not the input" in other.err) == (2, True)
    assert "already holds a run" in cli("reproduce", reference.run, "--out", reference.run).err


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("rnu", "Did you mean run?"),
        ("run {counts}", "--out"),
        ("run --out {new}", "No INPUT"),
        ("run {counts} --out {run} --init {run}", "the run folder itself"),
        ("run {counts} --out {new} --perplexty 5", "Did you mean --perplexity?"),
        ("run {counts} --out {new} --perplexity many", "Give a number"),
        ("run {counts} --out {new} --dims 50", "at most 3"),
        ("run {counts} --out {new} --until tsne", "embed"),
        ("run {counts} --out {new} --memory 16", "such as 16GB"),
        ("run {counts} --out {new} --config {new}.toml", ".toml"),
        ("run {counts} --out {new} --gene-list {new}.txt", "no file"),
        ("run {counts} --out {new} --workers 2 --scheduler tcp://127.0.0.1:1", "one of the two"),
        ("run {new}.h5ad --out {new}", "new.h5ad"),
        ("run {counts} --out {counts}", "never writes to its input"),
        ("run {counts} --out {counts}/run", "never writes to its input"),
        ("run {run}/result.h5ad --out {run}", "its own input"),
        ("run {counts} --out {run}/map.png", "not a folder"),
        ("run {counts} --out bogus://bucket/run", "kind of storage"),
        ("status {new}", "does not exist"),
        ("verify {counts}", "not a run folder"),
    ],
)
def test_a_mistake_exits_2_with_a_remedy_and_writes_nothing(
    reference, tmp_path, cli, arguments, expected
):
    names = {"counts": reference.counts, "run": reference.run, "new": tmp_path / "new"}
    done = cli(*(word.format(**names) for word in arguments.split()))
    assert done.status == 2
    assert done.err.startswith("error: ")
    assert len(done.err.splitlines()) >= 2
    assert expected in done.err
    assert not list(tmp_path.iterdir())


def test_a_folder_may_hold_its_input_but_a_users_files_are_never_replaced(reference, tmp_path, cli):
    counts = shutil.copy(reference.counts, tmp_path / "counts.h5ad")
    arguments = ["run", counts, "--out", tmp_path, "--until", "filter", *FLAGS]
    (tmp_path / "map.png").write_text("mine")
    assert "would write over its map.png" in cli(*arguments).err
    (tmp_path / "map.png").unlink()
    assert cli(*arguments).status == 0
    assert counts.read_bytes() == reference.counts.read_bytes()


def test_the_input_may_follow_a_flag_that_takes_a_list(reference, tmp_path, cli):
    cli("run", "--until", "ingest", "--perplexity", 5, 20, reference.counts, "--out", tmp_path)
    assert cellsne.open(tmp_path).settings.perplexity == (5, 20)


def test_a_link_does_not_hide_that_the_output_is_the_input(reference, finished, tmp_path, cli):
    (tmp_path / "link.h5ad").symlink_to(finished / "result.h5ad")
    assert "its own input" in cli("run", tmp_path / "link.h5ad", "--out", finished).err


def test_a_dozen_cells_give_a_map_and_the_anndata_is_not_changed(reference, tmp_path):
    adata = anndata.read_h5ad(reference.counts)[100:112].copy()
    before = adata.copy()
    with pytest.warns(cellsne.CellsneWarning):
        run = cellsne.run(adata, tmp_path, min_genes=1)
    assert np.isfinite(run.to_anndata().obsm["X_tsne"]).all()
    assert run.to_anndata().n_obs == 12 < CELLS
    assert (adata.X != before.X).nnz == 0
    assert adata.obs.equals(before.obs)


def test_a_script_with_no_main_guard_can_use_workers(reference, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import cellsne\nprint('started')\n"
        f"cellsne.run({str(reference.counts)!r}, 'run', workers=1, until='filter', min_genes=1)\n"
    )
    done = command(launcher=[sys.executable, script], cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "started\n", "")
