"""Compiling side by side, in a copy of the package whose usual kernels are two tiny ones."""

import inspect
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numba
import numpy as np
import psutil
import pytest

import cellsne
from cellsne.execution import budget
from cellsne.kernels._usual import find, type_of, usual_kernels
from cellsne.kernels.team import Job
from cellsne.settings import Settings
from tests.kernels.usual import described

KERNELS = """
import os
from cellsne.kernels._jit import kernel

@kernel
def first(x):
    return x + 1

@kernel
def later(x):
    return x[0] * 2
"""
USUAL = """["toys:gone"]
["toys:first", "int64"]
["toys:later", "float64[:]"]
"""
# It has no guard of `__main__`.
SCRIPT = """
import os, time, numpy, psutil
from cellsne.kernels import _cache, _helpers, toys

def cached():
    return list(_cache.cache_folder().glob("later-*"))

with _helpers.compiling_ahead(1):
    print(toys.first(1), len(psutil.Process().children()))
    {}
print(len(psutil.Process().children()))
"""


@pytest.fixture
def start(tmp_path):
    shutil.copytree(Path(cellsne.__file__).parent, tmp_path / "cellsne")
    (tmp_path / "cellsne/kernels/toys.py").write_text(KERNELS)
    (tmp_path / "cellsne/kernels/usual.jsonl").write_text(USUAL)
    env = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def start(*lines):
        (script := tmp_path / "script.py").write_text(SCRIPT.format("\n    ".join(lines)))
        command = [sys.executable, "-u", script]
        return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)

    return start


def test_a_helper_compiles_what_a_cold_run_has_yet_to_call_and_a_warm_run_starts_none(start):
    lines = (
        "while not cached(): time.sleep(0.02)",
        "_cache.serialize = None  # compiling would now fail",
        "print(toys.later(numpy.ones(1)))",
    )
    for helpers in "10":
        said = start(*lines).communicate(timeout=120)[0].split()
        assert said == ["2", helpers, "2.0", "0"]


def test_a_helper_ends_when_its_run_is_killed(start, tmp_path):
    with (tmp_path / "cellsne/kernels/toys.py").open("a") as toys:
        toys.write("import sys, time\nif '_helpers' in sys.argv[0]: time.sleep(600)")
    with start("time.sleep(600)") as run:
        assert run.stdout.readline().split() == ["2", "1"]
        (helper,) = psutil.Process(run.pid).children()
        run.kill()
    with suppress(psutil.NoSuchProcess):
        for _ in range(600):
            if helper.status() == psutil.STATUS_ZOMBIE or psutil.wait_procs([helper], 0.1)[0]:
                return
        helper.kill()
        pytest.fail("The helper outlived its run.")


@pytest.mark.parametrize(
    ("given", "gib", "expected"),
    [
        ({}, 64, 7),
        ({}, 16, 2),
        ({"threads": 3}, 64, 2),
        ({"threads": 1}, 64, 0),
        ({"memory": "32GiB"}, 64, 0),
        ({"workers": 2}, 64, 0),
    ],
)
def test_helpers_stay_within_the_threads_and_the_memory(given, gib, expected, monkeypatch):
    monkeypatch.setattr(budget, "usable_cores", lambda: 8)
    monkeypatch.setattr(budget, "usable_memory", lambda: gib * 2**30)
    assert budget.spare_processes(Settings(**given), 2**30) == expected


def test_listed_types_are_those_that_numba_gives_to_values():
    points = np.zeros(3, [("value", np.float32, (2,))])
    job = Job(*np.zeros((2, 4), np.int64))
    for value in (1, True, np.float32(1), None, np.zeros((2, 2), bool), points, job, (1, 2.0)):
        assert type_of(described(numba.typeof(value))) == numba.typeof(value)


def test_the_list_of_usual_kernels_is_mostly_up_to_date():
    """A few stale lines only cost time, so a change to one kernel need not rewrite the list."""
    listed, current = list(usual_kernels()), 0
    for name, arguments in listed:
        with suppress(ImportError, AttributeError, TypeError):
            inspect.signature(find(name).py_func).bind(*map(type_of, arguments))
            current += 1
    assert current > 0.75 * len(listed) > 30, "run: python -m tests.kernels.usual"
