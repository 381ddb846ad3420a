"""What the tests of the pipeline and of clusters share."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import cellsne
from cellsne.engine.graph import of_run
from cellsne.settings import Settings
from cellsne.settings.declare import flag
from cellsne.store.completion import Completion
from cellsne.store.manifest import read_manifest
from cellsne.store.storage import open_storage

PROJECT = Path(__file__).parents[2]
# Small, but with several blocks in each stage, the blocked search and several checkpoints.
CELLS, GENES = 6500, 400
SETTINGS = {
    "min_genes": 20,
    "n_genes": 150,
    "n_pcs": 10,
    "perplexity": 10,
    "neighbors_method": "blocked",
    "n_iter": 330,
}
FLAGS = [text for name, value in SETTINGS.items() for text in (flag(name), str(value))]
STAGES = [stage.name for stage in of_run(Settings())]
CELLSNE = [sys.executable, "-c", "from cellsne.cli.main import main; raise SystemExit(main())"]


def need(condition, what):
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def need_programs(*names):
    for name in names:
        need(shutil.which(name), name)


def command(*arguments, before=(), launcher=CELLSNE, **options):
    """Run cellsne as a process of its own."""
    words = [str(word) for word in (*before, *launcher, *arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=400, **options)


def with_fault(stage, done, shell):
    """A launcher that runs `shell` once `done` units of a step of `stage` are finished."""
    return [sys.executable, Path(__file__).with_name("with_fault.py"), stage, done, shell]


def bits(folder):
    """The map, and the digest of every array that any stage stored."""
    return {"map": cellsne.open(folder)["embed"].positions.tobytes(), **stage_bits(folder)}


def stage_bits(folder):
    storage, found = open_storage(folder), {}
    for name, stage in read_manifest(storage)["stages"].items():
        # An input is copied in, or not, according to its format.
        if name != "ingest" and (completion := Completion.find(storage, stage)):
            steps = completion.blocks(storage, stage)
            found[name] = [[block.digests() for block in blocks] for blocks in steps]
    return found


def finished_blocks(folder):
    """Each block with a record, and what changes if it is written again."""
    return {
        record.parent: (record.stat().st_ino, record.stat().st_mtime_ns)
        for record in Path(folder).glob("stages/*/*/*/zarr.json")
        if ".checkpoints" not in str(record)
    }


def wait_for(condition, seconds=120, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(pause)
    return found


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 4
    file.write_bytes(content)


def data_files(folder, stage):
    """The files of a stage's arrays, largest first."""
    files = [
        f for f in Path(folder).glob(f"stages/{stage}-*/*/*/*/c*") if "checkpoints" not in str(f)
    ]
    return sorted(files, key=lambda file: (-file.stat().st_size, file))
