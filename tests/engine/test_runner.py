import json
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cellsne.core.records import Records, Rows, join
from cellsne.engine.runner import StageRunner
from cellsne.execution.executor import Threads, single_threaded_blas
from cellsne.store.blocks import StoredBlock
from cellsne.store.results import decode, encode
from cellsne.store.storage import open_storage

pytestmark = pytest.mark.quick


def runner(folder):
    return StageRunner(open_storage(folder), "stage", Threads(2))


def count_up(index, calls, failing=None) -> Rows:
    if index == failing:
        raise ZeroDivisionError
    calls.append(index)
    return Rows(x=np.arange(index))


def test_a_failed_step_resumes_with_only_the_missing_blocks(tmp_path):
    first, second = [], []
    with pytest.raises(ZeroDivisionError):
        runner(tmp_path).map("step", count_up, 9, first, 5)
    blocks = runner(tmp_path).map("step", count_up, 9, second)
    assert first
    assert sorted(first + second) == list(range(9))
    assert join(blocks).x.tolist() == [n for index in range(9) for n in range(index)]


def test_a_stream_is_told_what_is_whole_and_is_not_started_when_all_is(tmp_path):
    def produce(done):
        told.append(set(done))
        for index in range(4):
            yield None if index in done else {"x": np.array([index])}

    told = []
    runner(tmp_path).stream("step", produce)
    runner(tmp_path).stream("step", produce)
    (tmp_path / "stage/step/2.zip").unlink()
    assert join(Records(Rows, runner(tmp_path).stream("step", produce))).x.tolist() == [0, 1, 2, 3]
    assert told == [set(), {0, 1, 3}]


def test_a_step_name_cannot_be_used_twice(tmp_path):
    stage = runner(tmp_path)
    stage.map("step", count_up, 1, [])
    with pytest.raises(RuntimeError, match="twice"):
        stage.map("step", count_up, 1, [])


WRITER = """
import sys, numpy as np
from cellsne.store import blocks, storage
block = blocks.StoredBlock(storage.open_storage(sys.argv[1]), "0")
print(flush=True)
input()
for _ in range(150):
    block.write({"x": np.arange(200_000), "y": np.ones(3)})
    assert block.damage() is None
"""


def test_two_workers_given_one_block_never_show_a_damaged_one(tmp_path):
    command = [sys.executable, "-c", WRITER, tmp_path]
    writers = [subprocess.Popen(command, stdin=-1, stdout=-1, bufsize=0) for _ in range(2)]
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        writer.stdin.write(b"\n")
    assert [writer.communicate() and writer.returncode for writer in writers] == [0, 0]
    assert StoredBlock(open_storage(tmp_path), "0")["x"].tolist() == list(range(200_000))


@dataclass(frozen=True)
class Inner:
    names: tuple[str, ...]


@dataclass(frozen=True)
class Result:
    one: Rows
    many: Sequence[Rows]
    inner: dict[str, Inner | None]
    cost: float


def test_a_result_survives_strict_json(tmp_path):
    blocks = runner(tmp_path).map("step", count_up, 3, [])
    inner = {"block": Inner(("a", "b")), "float": None}
    text = json.dumps(encode(Result(blocks[2], blocks, inner, np.inf)), allow_nan=False)
    result = decode(json.loads(text), Result, open_storage(tmp_path))
    assert (result.one.block, result.many.blocks.path) == (blocks[2].block, blocks.blocks.path)
    assert [part.x.tolist() for part in result.many] == [[], [0], [0, 1]]
    assert (result.inner, result.cost) == (inner, np.inf)


@pytest.mark.parametrize(
    "stored", [{"type": "Popen", "fields": {"args": "id"}}, {"block": "../../elsewhere/0"}]
)
def test_a_stored_result_reaches_no_other_class_and_no_other_folder(tmp_path, stored):
    with pytest.raises((KeyError, ValueError)):
        decode(stored, Result, open_storage(tmp_path))


def test_blas_has_one_thread_until_the_last_user_leaves():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with single_threaded_blas():
        pass
    with threadpool_limits(2):
        first, second = single_threaded_blas(), single_threaded_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}
