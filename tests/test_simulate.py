import anndata
import numpy as np
import pytest

from cellsne.simulate import write_atlas


def read(path, **options):
    return anndata.read_h5ad(write_atlas(path, 4500, 1500, **options))


def test_counts_follow_the_seed_and_not_the_threads(tmp_path):
    first = read(tmp_path / "a.h5ad").X
    assert (first != read(tmp_path / "b.h5ad", threads=2).X).nnz == 0
    assert (first != read(tmp_path / "c.h5ad", seed=1).X).nnz > 0


def test_atlas_has_the_asked_depth_and_a_few_poor_cells(tmp_path):
    atlas = read(tmp_path / "a.h5ad", depth=2000)
    assert atlas.X.has_canonical_format
    assert atlas.X.indptr.dtype == atlas.X.indices.dtype
    totals = np.ravel(atlas.X.sum(axis=1))
    mito = np.ravel(atlas[:, atlas.var_names.str.startswith("MT-")].X.sum(axis=1)) / totals
    assert np.median(totals) == pytest.approx(2000, rel=0.05)
    assert 0.003 < np.mean(atlas.X.getnnz(axis=1) < 200) < 0.03
    assert 0.003 < np.mean(mito > 0.15) < 0.03
    assert atlas.obs.groupby("cell_type", observed=True)["cell_class"].nunique().max() == 1
