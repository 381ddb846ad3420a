from dataclasses import dataclass

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from scipy.stats import ranksums

from cellsne.analysis import by_gene
from cellsne.analysis.markers import RankTest
from cellsne.core import shuffle
from cellsne.core.sparse import Csr
from cellsne.engine.runner import StageRunner
from cellsne.preprocess.expression import Transform
from cellsne.store.storage import Storage


@dataclass(frozen=True)
class Chunks:
    firsts: np.ndarray
    dense: np.ndarray

    def read(self, chunk):
        return Csr.of(csr_matrix(self.dense[self.firsts[chunk] : self.firsts[chunk + 1]]))


def turned(dense, firsts, folder):
    runner = StageRunner(Storage(str(folder)), "stage")
    return by_gene.turn(runner, Chunks(np.array(firsts), dense), (dense != 0).sum(axis=0)), runner


def compared(matrix, sides):
    sums = np.concatenate(list(matrix.rank_sums(sides.astype(np.uint8), 2)), axis=1)
    return RankTest(sums, np.bincount(sides)[1:], Transform("none"))


@pytest.mark.parametrize("is_relayed", [False, True])
def test_genes_come_back_whole_and_two_sets_are_ranked_as_by_scipy(
    tmp_path, monkeypatch, is_relayed
):
    """With ties, signed values, empty and full genes, an empty chunk, and cells on neither side."""
    monkeypatch.setattr(by_gene, "BAND_ENTRIES", 300)
    if is_relayed:
        monkeypatch.setattr(shuffle, "MOST_DIRECT_READS", 1)
    rng = np.random.default_rng(0)
    dense = rng.normal(0.5, 1, (200, 30)).astype(np.float32)
    dense[:, ::2] = dense[:, ::2].round()
    dense *= rng.random(dense.shape) < np.r_[0, np.linspace(0, 1, 27), 0, 0]
    matrix, runner = turned(dense, [0, 50, 50, 51, 120, 200], tmp_path)
    assert len(matrix.bands) > 5
    assert ("relays" in runner.steps) == is_relayed

    for gene, expected in enumerate(dense.T):
        cells, values, ties = matrix.gene(gene)
        found = np.zeros(200, np.float32)
        found[cells] = np.repeat(values, ties)
        np.testing.assert_array_equal(found, expected)
    for kinds in ([1, 2], [0, 1, 2, 2]):
        sides = rng.choice(kinds, 200)
        test, own, others = compared(matrix, sides), dense[sides == 1], dense[sides == 2]
        np.testing.assert_allclose(test.scores[0], ranksums(own, others)[0], atol=1e-12)
        for side, values in enumerate((own, others)):
            np.testing.assert_allclose(test.shares[side][0], (values != 0).mean(axis=0))
            np.testing.assert_allclose(test.means[side][0], values.mean(axis=0), atol=1e-6)


def test_random_sets_of_cells_have_no_top_genes(tmp_path):
    rng = np.random.default_rng(0)
    matrix, _ = turned(rng.poisson(2, (600, 1000)).astype(np.float32), [0, 600], tmp_path)
    test = compared(matrix, rng.integers(3, size=600))
    assert 0.02 < (test.p_values < 0.05).mean() < 0.07
    assert test.adjusted_p_values.min() > 0.05


def test_version_1_stores_these_arrays(tmp_path):
    """Runs keep them, so a change here must raise the stage's version."""
    dense = np.float32([[2, 0, 0], [-1, 0, 5], [2, 0, 0], [0.5, 0, 0]])
    (band,) = turned(dense, [0, 3, 4], tmp_path)[0].bands
    assert {name: (a.dtype.name, a.tolist()) for name, a in band.block.load().items()} == {
        "starts": ("int64", [[0, 0], [4, 3], [4, 3], [5, 4]]),
        "cells": ("uint32", [1, 3, 0, 2, 1]),
        "values": ("float32", [-1, 0.5, 2, 5]),
        "ties": ("uint32", [1, 1, 2, 1]),
    }
