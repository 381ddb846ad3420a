import numpy as np
import pytest

import cellsne
from tests.support.maps import blobs
from tests.support.reports import diagnosed, points


def test_a_torn_square_is_diagnosed_and_the_remedies_mend_it(tmp_path):
    square = points(np.random.default_rng(0).random((5000, 2)))
    remedy = diagnosed(cellsne.run(square, tmp_path, use_rep="X"))["torn"].remedy
    assert "--perplexity to about 100" in remedy and "--exaggeration 4" in remedy
    for settings in ({"perplexity": 100}, {"exaggeration": 4}):
        assert "torn" not in diagnosed(cellsne.run(square, tmp_path, use_rep="X", **settings))


@pytest.mark.parametrize(("dims", "separation"), [(2, 40), (10, 2), (20, 0)])
def test_true_clusters_and_plain_noise_are_not_called_torn(tmp_path, dims, separation):
    x = blobs(2000, dims, clusters=12, separation=separation)[0]
    assert "torn" not in diagnosed(cellsne.run(points(x), tmp_path, use_rep="X"))


def test_the_pancreas_trajectory_is_not_called_torn(shared_data, tmp_path):
    run = cellsne.run(shared_data / "studies/endocrinogenesis.h5ad", tmp_path)
    assert run["quality"].symptoms.torn_pieces == 0
