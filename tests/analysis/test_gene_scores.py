import numpy as np
import pytest

from cellsne.analysis.gene_scores import score_blocks
from cellsne.core.sparse import Csr
from tests.support.counts import counts


@pytest.mark.parametrize(("size", "bins", "seed"), [(50, 25, 0), (7, 10, 3)])
def test_scores_of_blocks_are_scanpys(size, bins, seed):
    sc = pytest.importorskip("scanpy")
    adata = counts(200, 1500)
    sc.pp.log1p(adata)
    genes = np.random.default_rng(seed).choice(1500, 12, replace=False)
    sc.tl.score_genes(adata, adata.var_names[genes], ctrl_size=size, n_bins=bins, random_state=seed)

    def blocks():
        return (Csr.of(adata.X[start : start + 70]) for start in range(0, 200, 70))

    scores = score_blocks(blocks, 1500, [genes], size, bins, seed)
    np.testing.assert_allclose(scores[:, 0], adata.obs["score"], atol=1e-6)
