"""Many groups and wide tables count towards --memory before they exhaust it."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cellsne

QUICK = {"memory": "700MiB", "min_genes": 1, "threads": 1}


@pytest.fixture(scope="module")
def adata():
    counts = sparse.random(2000, 5000, 0.005, "csr", np.float32, 0, np.ones)
    obs = pd.DataFrame({"guide": np.arange(2000) % 1000}, [f"c{n}" for n in range(2000)])
    return anndata.AnnData(counts, obs)


def test_the_markers_of_many_groups_are_refused_before_the_map_is_made(adata, tmp_path):
    with pytest.raises(cellsne.InputError, match="markers of 1,000 groups take much"):
        cellsne.run(adata, tmp_path, markers_by="guide", **QUICK)
    assert not list(tmp_path.glob("stages/pca-*"))


def test_a_large_table_is_refused_before_it_is_read(adata, tmp_path):
    with (tmp_path / "obs.csv").open("w") as table:
        table.write("cell,x\n" + "".join(f"c{n},1\n" for n in range(2000)))
        table.writelines([",\n" * 2**19] * 200)
    with pytest.raises(cellsne.InputError, match="needs about"):
        cellsne.run(adata, tmp_path / "run", obs=tmp_path / "obs.csv", **QUICK)
    (tmp_path / "obs.csv").unlink()
