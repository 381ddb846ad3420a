import numpy as np
import pytest

import cellsne
from cellsne.quality.diagnoses import diagnose

pytest.importorskip("harmonypy")
pytest.importorskip("scanpy")

from benchmarks.batches import mixology


def titles(run):
    return [diagnosis.title for diagnosis in diagnose(run["quality"].symptoms)]


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_protocols_are_said_to_split_the_map_and_random_batches_are_not(
    shared_data, tmp_path, is_shuffled
):
    adata = mixology(shared_data)
    if is_shuffled:
        adata.obs["batch"] = np.random.default_rng(0).permutation(adata.obs["batch"])
    run = cellsne.run(adata, tmp_path, until="quality")
    assert ("Batches split the map" in titles(run)) != is_shuffled
