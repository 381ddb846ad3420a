"""Inputs and comparisons for the functions that stand in for Scanpy's."""

import numpy as np
import pandas as pd
from scipy import sparse

from tests.support.counts import as_anndata


def sparse_counts(cells=400, genes=300, seed=0):
    """Four kinds of cell in two batches. Most values are zero, and one gene is never seen."""
    rng = np.random.default_rng(seed)
    kind, batch = rng.integers(4, size=cells), np.arange(cells) * 2 // cells
    rates = rng.lognormal(-1, 1.2, genes) * rng.lognormal(0, 0.8, (4, genes))
    rates = rates[kind] * rng.lognormal(0, 0.3, (2, genes))[batch]
    rates[:, 5] = 0
    return as_anndata(
        sparse.csr_matrix(rng.poisson(rates * rng.uniform(0.7, 1.5, (cells, 1))), dtype=np.float32),
        kind=pd.Categorical.from_codes(kind, list("abcd")),
        batch=pd.Categorical.from_codes(batch, ["one", "two"]),
    )


def logged(cells=400, genes=300, seed=0):
    """With the counts in a layer."""
    adata = sparse_counts(cells, genes, seed)
    adata.layers["counts"] = counts = adata.X
    factors = 200 / np.asarray(counts.sum(axis=1)).ravel()
    adata.X = (sparse.diags(factors) @ counts).log1p().astype(np.float32).sorted_indices()
    return adata


def modularity(graph, labels, resolution=1):
    edges, cluster = graph.tocoo(), pd.Categorical(labels).codes
    weights = edges.data / edges.data.sum(dtype=float)
    within = weights[cluster[edges.row] == cluster[edges.col]].sum()
    return within - resolution * np.square(np.bincount(cluster[edges.row], weights)).sum()


def assert_same_markers(ours, theirs):
    """Genes are matched by name, since those with equal scores may come in any order."""
    assert ours.keys() == theirs.keys()
    assert ours["params"] == theirs["params"]
    for name in {"pts", "pts_rest"} & ours.keys():
        pd.testing.assert_frame_equal(ours[name], theirs[name], check_like=True)
    for name in ("names", "scores", "logfoldchanges", "pvals", "pvals_adj"):
        assert ours[name].dtype == theirs[name].dtype
    for group in theirs["names"].dtype.names:
        place = pd.Index(ours["names"][group]).get_indexer(theirs["names"][group])
        assert (place >= 0).all()
        sizes = [np.abs(each["scores"][group]) for each in (ours, theirs)]
        np.testing.assert_allclose(*sizes, atol=1e-5)
        for name in ("scores", "logfoldchanges", "pvals", "pvals_adj"):
            tolerance = 0 if name.startswith("p") else 1e-4
            np.testing.assert_allclose(
                ours[name][group][place], theirs[name][group], rtol=1e-5, atol=tolerance
            )
