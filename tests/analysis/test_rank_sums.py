import numpy as np
import pytest
from scipy import sparse
from scipy.stats import rankdata

from cellsne.analysis import rank_sums
from cellsne.core import shuffle
from cellsne.core.blocks import InMemory
from cellsne.core.sparse import Csr
from cellsne.preprocess.expression import Transform

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("kind", ["log1p", "arcsinh", "none"])
@pytest.mark.parametrize("direct_reads", [0, shuffle.MOST_DIRECT_READS])
def test_sums_match_brute_force_whatever_the_values(kind, direct_reads, monkeypatch):
    monkeypatch.setattr(shuffle, "MOST_DIRECT_READS", direct_reads)
    monkeypatch.setattr(rank_sums, "band_entries", lambda nonzeros: 1000)
    rng, cells, genes = np.random.default_rng(0), 300, 8300
    x = np.zeros((cells, genes), np.float32)
    filled = np.r_[:12, 8186:8198]
    # Few depths, so that large counts tie with small ones.
    x[:, filled] = rng.poisson(rng.lognormal(0, 1.5, 24), (30, 24))[rng.integers(30, size=cells)]
    x *= rng.choice([1, 1, 2, 4, 0.5, 0.3, 5000], (cells, 1))
    if kind != "log1p":
        x[:, :6] *= rng.choice([-1, 1], (cells, 6))
    # A cell whose only counts are in a gene that adds nothing to the depth.
    x[0], x[0, 3] = 0, 2
    keep, depth_genes = np.r_[True, rng.random(cells - 1) < 0.9], np.arange(genes) != 3
    keep[100:150] = False
    transform, matrix = Transform(kind, 1e4, 5), sparse.csr_matrix(x)
    blocks = [(Csr.of(matrix[a : a + 50]), keep[a : a + 50]) for a in range(0, cells, 50)]
    cuts = (blocks[:2], blocks[2:3], blocks[3:])
    bands, groups = rank_sums.Bands.of((x[keep] != 0).sum(axis=0)), rng.integers(5, size=keep.sum())
    chunks = [rank_sums.deal(own, bands, transform, depth_genes) for own in cuts]
    by_band = rank_sums.by_band(InMemory(), chunks)
    given = bands, by_band, rank_sums.find_levels(chunks, transform), groups, 5
    sums = np.concatenate([rank_sums.rank_sums(band, *given) for band in range(len(bands))])

    values = transform.apply(Csr.of(matrix), keep, np.ones(genes, bool), depth_genes)
    values = values.to_scipy(genes).toarray()
    members = np.eye(5)[groups]
    of_zero = (values < 0).sum(axis=0) + ((values == 0).sum(axis=0) + 1) / 2
    np.testing.assert_array_equal(sums[..., 0], (rankdata(values, axis=0) - of_zero).T @ members)
    np.testing.assert_allclose(sums[..., 1], values.T @ members, rtol=1e-9, atol=1e-6)
    np.testing.assert_array_equal(sums[..., 2], (x[keep] != 0).T @ members)
