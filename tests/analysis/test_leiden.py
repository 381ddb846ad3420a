import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from sklearn.metrics import adjusted_rand_score

from cellsne.analysis import leiden as module
from cellsne.analysis.connectivities import fuzzy_union, memberships
from cellsne.analysis.leiden import by_size, leiden
from cellsne.analysis.resolution import candidates, choose_resolution
from cellsne.core.sparse import Csr
from cellsne.core.thread_team import ThreadTeam

pytestmark = pytest.mark.quick


def cluster(graph, resolution=1, seed=0, threads=1):
    with ThreadTeam(threads) as team:
        return leiden(graph, resolution, seed, team)


def blobs(cells, count, apart):
    """The graph of cells in random order, which is the worst for blocks, and their blobs."""
    rng = np.random.default_rng(0)
    blob = rng.integers(count, size=cells)
    x = rng.normal(size=(cells, 8)) + apart * np.eye(8)[blob]
    distances, neighbors = KDTree(x).query(x, range(2, 16))
    return fuzzy_union(neighbors, memberships(distances)), blob


def random_graph(seed):
    upper = sparse.triu(sparse.random(400, 400, 0.02, random_state=seed), 1)
    return Csr.of((upper + upper.T).tocsr()).widened()


@pytest.mark.parametrize("task_edges", [1 << 9, 1 << 17])
@pytest.mark.parametrize("resolution", [0.5, 2])
@pytest.mark.parametrize("kind", ["random", "blobs"])
def test_modularity_matches_igraphs(kind, resolution, task_edges, monkeypatch):
    igraph = pytest.importorskip("igraph")
    monkeypatch.setattr(module, "_TASK_EDGES", task_edges)
    graph = random_graph(0) if kind == "random" else blobs(1500, 8, 2)[0]
    found = cluster(graph, resolution)
    matrix = graph.to_scipy(len(found.of_nodes))
    upper = sparse.triu(matrix).tocoo()
    oracle, weights = (
        igraph.Graph(matrix.shape[0], np.c_[upper.row, upper.col]),
        upper.data.tolist(),
    )
    theirs = oracle.community_leiden("modularity", weights, resolution).membership
    ours, best = (oracle.modularity(list(c), weights, resolution) for c in (found.of_nodes, theirs))
    assert found.modularity == pytest.approx(ours, abs=1e-5)
    assert ours > best - 0.01
    upper.data *= found.of_nodes[upper.row] == found.of_nodes[upper.col]
    upper.eliminate_zeros()
    assert found.cut == pytest.approx(1 - upper.sum() / sum(weights), abs=1e-5)
    assert connected_components(upper, directed=False)[0] == found.of_nodes.max() + 1


def test_any_number_of_threads_gives_the_same_communities(monkeypatch):
    monkeypatch.setattr(module, "_TASK_EDGES", 1 << 11)
    graph = blobs(3000, 8, 2)[0]
    alone, together = cluster(graph), cluster(graph, threads=3)
    assert alone.of_nodes.tolist() == together.of_nodes.tolist()
    assert alone.modularity == together.modularity


def test_the_union_is_that_of_the_dense_formula_even_with_missing_neighbours():
    rng = np.random.default_rng(0)
    neighbors = (np.arange(40)[:, None] + rng.random((40, 39)).argsort()[:, :9] + 1) % 40
    distances = np.sort(rng.random((40, 9)))
    neighbors[::7, 6:], distances[::7, 6:] = -1, np.inf
    weights, dense = memberships(distances), np.zeros((40, 41))
    np.put_along_axis(dense, neighbors, weights, axis=1)
    expected = 1 - (1 - dense[:, :40]) * (1 - dense[:, :40].T)
    union = fuzzy_union(neighbors, weights).to_scipy(40)
    np.testing.assert_allclose(union.toarray(), expected, atol=1e-6)
    assert (union != union.T).nnz == 0


@pytest.mark.parametrize(("count", "expected"), [(8, 1), (2, 0.5)])
def test_the_default_resolution_falls_only_where_it_would_cut_through_types(count, expected):
    graph, blob = blobs(1600, count, 8)
    resolution, found = choose_resolution(10_000, lambda value: cluster(graph, value))
    assert resolution == expected
    assert adjusted_rand_score(blob, found.of_nodes) > 0.95
    assert candidates(500) == [0.3]


def test_clusters_are_numbered_from_the_largest_and_then_by_their_first_cell():
    assert by_size(np.array([2, 0, 1, 1, 0, 2, 1])).tolist() == [1, 2, 0, 0, 2, 1, 0]
