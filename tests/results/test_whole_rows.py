import numpy as np
import pytest
from scipy import sparse

from cellsne.core.sparse import Csr
from cellsne.preprocess.expression import Transform
from cellsne.results.whole_rows import whole_rows


@pytest.mark.parametrize("seed", range(3))
def test_small_large_and_fractional_counts_are_log_normalised(seed):
    rng = np.random.default_rng(seed)
    counts = rng.choice([0, 0, 0, 1, 2, 22, 23, 24, 25, 0.5, 23.5, 3e9], (60, 70))
    counts[3] = 0
    cells, depth_genes = rng.random(60) < 0.8, rng.random(70) < 0.9
    block, transform = Csr.of(sparse.csr_matrix(counts)).widened(), Transform("log1p", 1e4)

    found = whole_rows(transform, block, cells, depth_genes)

    depths = counts[:, depth_genes].sum(axis=1, keepdims=True).clip(1e-9)
    expected = np.log1p(1e4 * counts / depths)[cells]
    np.testing.assert_allclose(found.to_scipy(70).toarray(), expected, rtol=1e-6)
    # `.raw` and X must agree to the bit.
    theirs = transform.apply(block, cells, np.ones(70, bool), depth_genes)
    for own, other in zip(found, theirs, strict=True):
        np.testing.assert_array_equal(own, other)
