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
CALLEE = "from cellsne.kernels._jit import part\n\n@inline_kernel\ndef number():\n    return {}\n"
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
