import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cellsne

CALLER = """
from cellsne.kernels._jit import kernel
from cellsne.kernels.callee import number

@kernel
def answer():
    return number()
"""
CALLEE = """
from cellsne.kernels._jit import inline_kernel

@inline_kernel
def number():
    return {}
"""
CALL = """
import logging
logging.basicConfig(level=logging.INFO)
from cellsne.kernels.caller import answer
print(answer())
"""


@pytest.fixture
def package(tmp_path):
    shutil.copytree(Path(cellsne.__file__).parent, tmp_path / "cellsne")
    (tmp_path / "cellsne/kernels/caller.py").write_text(CALLER)
    (tmp_path / "cellsne/kernels/callee.py").write_text(CALLEE.format(1))
    return tmp_path


def call(package):
    """The kernel's answer, and whether it had to be compiled."""
    env = {"PYTHONPATH": str(package), "NUMBA_CACHE_DIR": str(package / "cache")}
    command = [sys.executable, "-B", "-c", CALL]
    done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True, check=True)
    return int(done.stdout), "compiling kernels" in done.stderr


def test_a_kernel_compiles_once_and_again_when_a_callee_or_its_file_changes(package):
    assert [call(package), call(package)] == [(1, True), (1, False)]
    (cached,) = (package / "cache/cellsne").iterdir()
    cached.write_bytes(cached.read_bytes()[:-10])
    assert call(package) == (1, True)
    (package / "cellsne/kernels/callee.py").write_text(CALLEE.format(2))
    assert call(package) == (2, True)


@pytest.mark.parametrize(
    ("statement", "expression"),
    [
        ("from .callee import (\n    number as count,\n)", "count()"),
        ("import cellsne.kernels.callee", "cellsne.kernels.callee.number()"),
        (
            "from importlib import import_module\nit = import_module('cellsne.kernels.callee')",
            "it.number()",
        ),
        ("from . import callee; VALUE = callee.number.py_func(); del callee", "VALUE"),
    ],
)
def test_a_changed_callee_is_noticed_however_it_is_imported(package, statement, expression):
    source = CALLER.replace("from cellsne.kernels.callee import number", statement)
    (package / "cellsne/kernels/caller.py").write_text(
        source.replace("return number()", f"return {expression}")
    )
    assert call(package) == (1, True)
    (package / "cellsne/kernels/callee.py").write_text(CALLEE.format(2))
    assert call(package) == (2, True)


def test_a_numba_without_a_private_part_is_named_with_the_remedy():
    script = "import numba.core.serialize as s; del s.dumps; import cellsne.kernels.tsne.tree"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "needs a part of Numba" in done.stderr
    assert "pip install" in done.stderr
