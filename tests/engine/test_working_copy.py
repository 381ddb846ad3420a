import shutil
from collections import Counter

import pytest

import cellsne
from cellsne.api import fulfil
from cellsne.engine import working_copy
from cellsne.engine.observer import Observer
from cellsne.engine.parent import request_of
from cellsne.readers.source import Source
from tests.support.runs import FLAGS, SETTINGS, bits, flip_a_bit


@pytest.fixture
def reads(monkeypatch):
    """How often each block is read from the input itself, which now counts as large."""
    counted, read = Counter(), Source._read_original

    def counting(source, matrix, index):
        counted[index] += 1
        return read(source, matrix, index)

    monkeypatch.setattr(Source, "_read_original", counting)
    monkeypatch.setattr(working_copy, "_FEWEST_ENTRIES", 0)
    return counted


def test_a_run_reads_its_input_once_and_leaves_no_copy(reference, tmp_path, reads):
    run = cellsne.run(reference.counts, tmp_path, **SETTINGS)
    # One block is also read to judge the size of the run.
    assert reads.total() == run.source.n_blocks + 1
    assert bits(tmp_path) == reference.bits
    assert run.to_anndata(all_genes=True).n_vars == run.source.shape[1]
    assert not (tmp_path / working_copy.FOLDER).exists()


def test_a_damaged_copy_gives_way_to_the_input(reference, tmp_path, reads):
    class Damaging(Observer):
        def finished(self, stage, *rest):
            if stage == "filter":
                flip_a_bit(next(tmp_path.glob(f"{working_copy.FOLDER}/*/0.zip")))

    fulfil(request_of(reference.counts, tmp_path, SETTINGS, None), Damaging())
    assert reads[0] > 2
    assert bits(tmp_path) == reference.bits


def test_no_copy_is_made_on_a_disk_without_room(reference, tmp_path, reads, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    cellsne.run(reference.counts, tmp_path, **SETTINGS)
    assert min(reads.values()) > 2


def test_workers_share_the_copy(reference, tmp_path, reads, cli):
    assert cli("run", reference.counts, "--out", tmp_path, *FLAGS, "--workers", 2).status == 0
    # The driver writes the outputs, from the copy that the workers made.
    assert reads.total() == 1
    assert bits(tmp_path) == reference.bits
