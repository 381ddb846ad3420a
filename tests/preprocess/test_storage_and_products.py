import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from cellsne.core.sparse import Csr
from cellsne.preprocess import gram
from cellsne.preprocess.coded import coded
from cellsne.preprocess.expression import Transform, select
from cellsne.preprocess.sums import GeneSums, cell_sums

pytestmark = pytest.mark.quick


def counts(seed, cells, genes, rate=0.1):
    rng = np.random.default_rng(seed)
    rates = rate * rng.lognormal(0, 2, genes)
    return rng.poisson(rates, (cells, genes)).astype(np.float32)


def as_csr(x):
    return Csr.of(scipy.sparse.csr_matrix(x)).widened()


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(cells=st.integers(1, 40), genes=st.integers(1, 300), share=st.sampled_from([0, 0.3]))
def test_coded_values_are_the_transformed_ones_to_the_bit(cells, genes, share):
    rng = np.random.default_rng(cells)
    x = counts(genes, cells, genes, rate=1)
    x *= np.where(rng.random(x.shape) < share, 0.37, 1).astype(np.float32)
    masks = rng.random(cells) < 0.8, rng.random(genes) < 0.5, rng.random(genes) < 0.9
    transform = Transform("log1p", 1e4)
    expected = transform.apply(as_csr(x), *masks)
    np.testing.assert_equal(coded(transform, as_csr(x), *masks).to_csr(), expected)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    cells=st.integers(1, 12),
    genes=st.integers(1, 200),
    odd=st.sampled_from([1, 0.37, -2, 2**16 - 1, 2**16, 3e9]),
)
def test_sums_and_selections_are_those_of_the_dense_matrix(cells, genes, odd):
    rng = np.random.default_rng([cells, genes])
    x = counts(genes, cells, genes, rate=1)
    x[rng.random(x.shape) < 0.02] = odd
    rows, columns, wide = rng.random(cells) < 0.8, rng.random(genes) < 0.5, x.astype(float)

    in_order = [np.cumsum(terms, axis=1)[:, -1] for terms in (wide, wide * columns)]
    np.testing.assert_array_equal(cell_sums(as_csr(x), columns), in_order)
    np.testing.assert_equal(select(as_csr(x), rows, columns), as_csr(x[rows][:, columns]))

    groups, weights = rng.integers(-1, 2, cells), rng.random(cells)
    sums, expected = GeneSums.zeros(2, genes), np.zeros((3, genes, 4))
    sums.add(as_csr(x), groups, weights)
    for cell, group, weight in zip(wide, groups, weights, strict=True):
        expected[group] += np.c_[cell != 0, cell, cell * weight, (cell * weight) ** 2]
    np.testing.assert_array_equal(sums.table, expected[:2])


def test_a_cells_sum_does_not_wrap_at_32_bits():
    x = np.full((1, 70_000), 2**16 - 1, np.float32)
    assert cell_sums(as_csr(x), np.ones(70_000, bool)) == (70_000 * (2**16 - 1),) * 2


@pytest.mark.parametrize("common_share", [0, 0.12, 2])
def test_the_gram_matrix_is_the_sum_over_cells_in_order(common_share, monkeypatch):
    monkeypatch.setattr(gram, "COMMON_SHARE", common_share)
    x = np.log1p(counts(0, 1300, 150, rate=0.03) * np.float32(1.7))
    running, expected = gram.RunningGram(150), np.zeros((150, 150))
    for block in np.split(x, [1100]):
        running.add(as_csr(block))
        running.triangle()
    for cell in x.astype(float):
        expected += np.outer(cell, cell)
    np.testing.assert_array_equal(running.triangle(), expected[np.tri(150, dtype=bool)])
