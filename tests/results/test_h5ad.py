"""Writing a large result, and one to a disk that fills up."""

import shlex
import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from cellsne.core.sparse import Csr
from cellsne.results.contents import Contents
from cellsne.results.h5ad import write_h5ad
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


@pytest.mark.second_set
def test_many_cells_are_read_back_as_they_were_given(tmp_path):
    cells = 25_000
    names = pd.Index([f"細胞 {n}" * (n > 0) for n in range(cells)], dtype=object)
    x = sparse.random(cells, 50, 0.5, "csr", np.float32, np.random.default_rng(0))
    blocks = [{"X": Csr.of(x[start : start + 7000])} for start in range(0, cells, 7000)]
    var = pd.DataFrame(index=[f"g{n}" for n in range(50)])
    write_h5ad(Contents(obs=pd.DataFrame(index=names), var=var, matrices=blocks), tmp_path / "a")

    found = anndata.read_h5ad(tmp_path / "a")
    assert found.obs_names.tolist() == names.tolist()
    assert (x != found.X).nnz == 0
    with h5py.File(tmp_path / "a") as file:
        assert h5py.check_string_dtype(file["obs/_index"].dtype) == ("utf-8", None)
