import signal

import anndata
import pytest

import cellsne
from tests.support.runs import FLAGS, SETTINGS, STAGES, bits, command, finished_blocks, with_fault


@pytest.mark.second_set
def test_two_threads_give_the_bits_of_one(reference, tmp_path):
    cellsne.run(reference.counts, tmp_path, threads=2, **SETTINGS)
    assert bits(tmp_path) == reference.bits


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.second_set)])
def test_workers_give_the_bits_of_threads(reference, tmp_path, workers):
    cellsne.run(reference.counts, tmp_path, workers=workers, **SETTINGS)
    assert bits(tmp_path) == reference.bits


@pytest.mark.parametrize("form", ["csc", "dense", "zarr", "memory"])
def test_every_form_of_one_matrix_gives_the_same_bits(reference, tmp_path, form):
    source = adata = anndata.read_h5ad(reference.counts)
    if form == "csc":
        source = reference.csc
    elif form == "dense":
        adata.X = adata.X.toarray()
        adata.write_h5ad(source := tmp_path / "dense.h5ad")
    elif form == "zarr":
        adata.write_zarr(source := tmp_path / "counts.zarr")
    cellsne.run(source, tmp_path / "run", until="embed", **SETTINGS)
    assert bits(tmp_path / "run").items() <= reference.bits.items()


def test_a_run_killed_in_every_stage_resumes_to_the_same_bits(reference, tmp_path):
    arguments = ["run", reference.csc, "--out", tmp_path, "--threads", 2, *FLAGS]
    kept = {}
    for stage in STAGES:
        done = {"embed": 250, "ingest": 2, "clusters": 0, "fine": 0}.get(stage, 1)
        killed = command(*arguments, launcher=with_fault(stage, done, "kill -KILL $PPID"))
        assert killed.returncode == -signal.SIGKILL, killed.stderr
        assert list(cellsne.open(tmp_path).finished) == STAGES[: STAGES.index(stage)]
        assert kept.items() <= finished_blocks(tmp_path).items(), "a block was computed again"
        kept = finished_blocks(tmp_path)
        if stage == STAGES[STAGES.index("embed") + 1]:
            assert "Resuming from the checkpoint at step" in killed.stderr
    assert command(*arguments).returncode == 0
    assert kept.items() <= finished_blocks(tmp_path).items()
    assert bits(tmp_path) == reference.bits


@pytest.mark.parametrize(
    ("fault", "more"),
    [
        (("embed", 150, "kill -INT $PPID"), []),
        (("normalize", 1, "kill -TERM $PPID"), ["--workers", 1]),
    ],
)
def test_ctrl_c_or_sigterm_stops_in_the_stage_and_the_run_resumes(
    reference, tmp_path, cli, fault, more
):
    arguments = ["run", reference.counts, "--out", tmp_path, *FLAGS]
    stopped = command(*arguments, *more, launcher=with_fault(*fault))
    assert stopped.returncode == 130
    assert "the same command resumes" in stopped.stderr
    assert "Traceback" not in stopped.stderr
    assert fault[0] not in cellsne.open(tmp_path)
    assert not list((tmp_path / "lock").iterdir())
    assert cli(*arguments).status == 0
    assert bits(tmp_path) == reference.bits
