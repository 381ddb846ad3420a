import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from cellsne.core.sparse import Csr, compact
from cellsne.readers.matrices.delta_rows import DeltaRows, decode

pytestmark = pytest.mark.quick
VALUES = [1, 2, 254, 255, 256, 70_000, 2.0**31, 3e38, 0.5, 254.5, 1e-40, -1, -300]


def assert_same(rows, matrix):
    for ours, theirs in zip(rows, Csr.of(matrix).widened(), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    seed=st.integers(0, 99),
    genes=st.sampled_from([1, 255, 256, 257, 5000, 70_000]),
    density=st.sampled_from([0, 0.004, 0.03, 1]),
    odd=st.sampled_from([0, 0.02, 1]),
)
def test_any_range_of_rows_comes_back_to_the_bit(seed, genes, density, odd):
    rng = np.random.default_rng(seed)
    x = np.where(rng.random((6, genes)) < odd, rng.choice(VALUES, (6, genes)), 3)
    x *= (rng.random(x.shape) < density) & (rng.random((6, 1)) < 0.8)
    matrix = sparse.csr_matrix(x.astype(np.float32))
    coded, (start, stop) = DeltaRows.encode(Csr.of(matrix)), sorted(rng.integers(7, size=2))
    assert_same(coded.to_csr(), matrix)
    spans = [coded.span(start, stop), coded.span(0, start)]
    assert_same(decode(spans), matrix[np.r_[start:stop, :start]])


def test_counts_take_about_two_bytes_and_plain_csr_is_still_read():
    matrix = sparse.csr_matrix(np.random.default_rng(0).poisson(0.1, (20, 20_000)))
    arrays = DeltaRows.encode(Csr.of(matrix)).block.load().values()
    assert sum(array.nbytes for array in arrays) < 2.05 * matrix.nnz
    assert_same(DeltaRows.of(compact(Csr.of(matrix)).block).to_csr(), matrix)
