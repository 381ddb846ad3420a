"""Writing a result to a disk that fills up."""

import shlex
import sys

from tests.execution.hosts import Host

# HDF5 crashed at some amounts of free space and not at others, so many are tried.
FILL_AND_WRITE = """
import sys
from pathlib import Path
import numpy as np, pandas as pd
from cellsne.results.contents import Contents
from cellsne.results.export import write
from cellsne.store.storage import StorageError

disk = Path(sys.argv[1])
obs = pd.DataFrame({f"c{n}": np.arange(500) for n in range(40)}, [f"cell{n}" for n in range(500)])
for free in range(0, 1000, 20):
    (disk / "filler").write_bytes(bytes((1024 - free) * 1024))
    try:
        write(Contents(obs=obs, obsm={"X_pca": [np.ones((50, 100))] * 10}), disk / "a.h5ad")
        (disk / "a.h5ad").unlink()
        print("written")
    except StorageError:
        print("full")
    assert [file.name for file in disk.iterdir()] == ["filler"]
"""


def test_a_full_disk_is_named_and_no_partial_file_is_left(tmp_path):
    with Host() as host:
        host.run(f"mount -t tmpfs -o size=1m none {shlex.quote(str(tmp_path))}")
        said = host.run(shlex.join([sys.executable, "-c", FILL_AND_WRITE, str(tmp_path)]))
    assert set(said.split()) == {"full", "written"}
