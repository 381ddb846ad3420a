import anndata
import numpy as np
import pytest

import cellsne
from tests.support.maps import blobs

X, LABELS = blobs(300)


def cells(rows, prefix="cell"):
    adata = anndata.AnnData(X[rows])
    adata.obs_names = [f"{prefix}{row}" for row in rows]
    return adata


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    return cellsne.run(
        cells(np.arange(200)), tmp_path_factory.mktemp("run"), use_rep="X", until="embed"
    )


def test_a_map_starts_from_an_earlier_one_by_cell_name(earlier, tmp_path):
    rows = np.arange(300)[::-1]
    with pytest.warns(cellsne.CellsneWarning, match="100 cells are not in"):
        run = cellsne.run(
            cells(rows), tmp_path, use_rep="X", init=earlier.path, n_iter=0, until="embed"
        )
    before, start = earlier["embed"].positions, run["embed"].positions[::-1]
    np.testing.assert_array_equal(start[:200], before)
    nearest = np.linalg.norm(start[200:, None] - before, axis=2).argmin(axis=1)
    np.testing.assert_array_equal(LABELS[nearest], LABELS[200:])


def test_a_start_that_fits_no_cell_is_refused(earlier, tmp_path):
    (tmp_path / "text.npy").write_text("1,2\n")
    starts = {earlier.path: "none of the cells", tmp_path / "text.npy": "NumPy", "pcaa": "Give pca"}
    for start, message in starts.items():
        with pytest.raises(cellsne.InputError, match=message):
            cellsne.run(cells(np.arange(200), "other"), tmp_path / "run", use_rep="X", init=start)
