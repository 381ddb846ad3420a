import numpy as np
import pytest

import cellsne
from cellsne.embedding.tsne import placement
from cellsne.neighbors import nearest
from tests.support.family import blobs, finite_differences


@pytest.mark.parametrize(("dims", "dof"), [(1, 1), (2, 1), (2, 0.6), (3, 2)])
def test_a_placed_cell_sits_where_finite_differences_of_its_cost_vanish(dims, dof):
    x, queries = blobs()[0], blobs(20, seed=1)[0]
    positions = x[:, :dims].astype(float)
    indices, distances = nearest(x, queries, placement.NEIGHBORS)
    placed = placement.place(indices, distances, positions, dof=dof).astype(float)

    def costs(points):
        squared = np.square(points[:, None] - positions[indices]).sum(axis=2)
        return (placement.weights(distances, len(x)) * dof * np.log1p(squared / dof)).sum(axis=1)

    assert np.abs(finite_differences(lambda: costs(placed).sum(), placed)).max() < 2e-3
    assert (costs(placed) < costs(positions[indices[:, 0]])).all()


def test_a_cell_joins_the_cluster_with_most_of_its_weight_and_ignores_padding():
    positions = np.array([[100.0, 0]] + [[0, k / 10] for k in range(20)] + [[-50, 0]] * 1000)
    indices = np.array([[*range(21), -1, -1]])
    distances = np.array([[*np.linspace(1, 1.1, 21), np.inf, np.inf]], np.float32)
    assert np.abs(placement.place(indices, distances, positions)).max() < 2


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_transform_keeps_the_map_and_places_each_cell_by_itself(metric):
    x, queries = blobs()[0], blobs(700, seed=1)[0]
    model = cellsne.TSNE(metric=metric, max_iter=200, n_jobs=2).fit(x)
    before, placed = model.embedding_.copy(), model.transform(queries)
    np.testing.assert_array_equal(model.transform(x), before)
    model.set_params(n_jobs=1)
    for rows in (slice(600, 601), slice(None, None, -3)):
        # Other metrics come from scikit-learn's matrix products, which round by batch.
        tolerance = 0 if metric == "euclidean" else 0.01
        np.testing.assert_allclose(model.transform(queries[rows]), placed[rows], 0, tolerance)
    np.testing.assert_array_equal(model.embedding_, before)


@pytest.mark.parametrize("name", ["pbmc3k", "kang_ifnb", "packer_worm_embryo"])
def test_held_out_cells_are_labelled_at_least_as_well_as_by_opentsne(shared_data, name):
    from benchmarks.projection import compare_placement, split

    cells = split(shared_data, name)
    results = compare_placement(cells, threads=1, preset="classic")
    assert results["cellsne"][0] >= results["openTSNE"][0] > 0.8
    # Another map is another draw: accuracies within 0.01 differ by chance.
    wide = cellsne.TSNE(n_jobs=1).fit(cells.reference)
    accuracy = cells.accuracy(wide.embedding_, wide.transform(cells.queries))
    assert accuracy >= results["cellsne"][0] - 0.01
