import contextlib
import functools

import anndata
import numpy as np
import pytest

from cellsne.core.sparse import stack
from cellsne.results.tables import gene_table
from cellsne.stages.columns import result_obs
from tests.support.counts import correlations, preprocess, scores

sc = pytest.importorskip("scanpy")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

BATCHES = [
    ("pbmc3k", None),
    ("kang_ifnb", None),
    ("kang_ifnb", "stim"),
    ("packer_worm_embryo", None),
]


@pytest.fixture(scope="module")
def dataset(shared_data):
    """A set's path, and a copy of it after Scanpy's quality measures and filters."""

    @functools.cache
    def filtered(name):
        adata = anndata.read_h5ad(shared_data / "counts" / f"{name}.h5ad")
        adata.X = adata.X.astype(np.float32).tocsr()
        adata.uns.clear()
        adata.var["mt"] = adata.var_names.str.startswith("MT-")
        sc.pp.calculate_qc_metrics(adata, qc_vars=["mt"], percent_top=None, inplace=True)
        sc.pp.filter_cells(adata, min_genes=200)
        sc.pp.filter_genes(adata, min_cells=3)
        return adata

    return lambda name: (shared_data / "counts" / f"{name}.h5ad", filtered(name).copy())


def logged(adata, target_sum=1e4):
    sc.pp.normalize_total(adata, target_sum=target_sum)
    sc.pp.log1p(adata)
    return adata


def matrix(run):
    normalized = run["normalize"]
    return stack([block.to_csr() for block in normalized.matrix]).to_scipy(normalized.genes)


@pytest.mark.parametrize("name", ["pbmc3k", "kang_ifnb"])
def test_defaults_match_scanpy_from_quality_to_components(dataset, name):
    path, theirs = dataset(name)
    run = preprocess(path)
    obs, var = result_obs(run), gene_table(run)
    sc.pp.highly_variable_genes(logged(theirs), n_top_genes=2000, subset=True)
    sc.pp.pca(theirs, 50)

    assert list(obs.index) == list(theirs.obs_names)
    assert list(var.index) == list(theirs.var_names)
    for column in (
        "n_genes",
        "n_genes_by_counts",
        "total_counts",
        "total_counts_mt",
        "pct_counts_mt",
    ):
        np.testing.assert_allclose(obs[column], theirs.obs[column], rtol=1e-6)
    for column in (
        "n_cells",
        "n_cells_by_counts",
        "mean_counts",
        "pct_dropout_by_counts",
        "total_counts",
    ):
        np.testing.assert_allclose(var[column], theirs.var[column], rtol=1e-4)
    assert abs(matrix(run) - theirs.X).max() < 1e-5
    # Signs included: both make the largest loading positive.
    assert correlations(scores(run), theirs.obsm["X_pca"], 50).min() > 0.999
    for entry in ("variance", "variance_ratio"):
        np.testing.assert_allclose(
            getattr(run["pca"].model, entry), theirs.uns["pca"][entry], rtol=1e-4
        )


@pytest.mark.parametrize("method", ["seurat", "cell_ranger", "seurat_v3", "pearson_residuals"])
@pytest.mark.parametrize(("name", "batch"), BATCHES)
def test_variable_genes_match_scanpy(dataset, name, batch, method, monkeypatch, skip=()):
    path, theirs = dataset(name)
    run = preprocess(path, "normalize", gene_method=method, batch_key=batch, n_genes=1500)
    ours = gene_table(run, all_genes=True).loc[theirs.var_names]
    choose = sc.experimental.pp if method == "pearson_residuals" else sc.pp
    if method in ("seurat", "cell_ranger"):
        logged(theirs)
    before = set(theirs.var)
    # Genes with equal counts tie exactly, and Scanpy leaves their order to an unstable sort.
    monkeypatch.setattr(np, "argsort", functools.partial(np.argsort, kind="stable"))
    choose.highly_variable_genes(theirs, flavor=method, n_top_genes=1500, batch_key=batch)

    assert ours["highly_variable"].sum() >= 1500
    assert list(ours.index[ours["highly_variable"] != theirs.var["highly_variable"]]) == []
    for column in set(theirs.var) - before - set(skip):
        np.testing.assert_allclose(
            ours[column].astype(float),
            theirs.var[column].astype(float),
            rtol=1e-3,
            atol=1e-4,
            err_msg=column,
        )


@pytest.mark.parametrize("method", ["seurat", "cell_ranger", "pearson_residuals"])
def test_variable_genes_match_scanpy_over_many_small_batches(dataset, method, monkeypatch):
    # Genes seen once in a small batch have residuals that tie but for rounding, in either order.
    test_variable_genes_match_scanpy(
        dataset, "packer_worm_embryo", "batch", method, monkeypatch, skip=["highly_variable_rank"]
    )


def test_seurat_v3_widens_its_span_for_a_batch_on_which_scanpy_fails(dataset):
    path, theirs = dataset("packer_worm_embryo")
    with pytest.raises(ValueError, match="singularities"):
        sc.pp.highly_variable_genes(theirs, flavor="seurat_v3", batch_key="batch")

    def with_narrowest_span(batch):
        for span in (0.3, 0.5, 0.75, 1.0):
            with contextlib.suppress(ValueError):
                found = sc.pp.highly_variable_genes(
                    batch, flavor="seurat_v3", span=span, inplace=False
                )
                return found["variances_norm"]

    batches = theirs.obs.groupby("batch", observed=True).indices.values()
    expected = np.mean([with_narrowest_span(theirs[cells].copy()) for cells in batches], axis=0)
    run = preprocess(path, "normalize", gene_method="seurat_v3", batch_key="batch")
    ours = gene_table(run, all_genes=True).loc[theirs.var_names]
    np.testing.assert_allclose(ours["variances_norm"], expected, rtol=1e-4)


def test_limits_median_depth_and_clipped_scaling_match_scanpy(dataset, shared_data):
    path, theirs = dataset("pbmc3k")
    limits = {"max_genes": 2000, "min_counts": 700, "max_counts": 6000, "max_mito": 5}
    run = preprocess(path, target_sum="median", scale=True, scale_max=6, n_pcs=20, **limits)
    theirs = theirs[
        theirs.obs.eval("n_genes <= 2000 and 700 <= total_counts <= 6000 and pct_counts_mt <= 5")
    ].copy()
    sc.pp.filter_genes(theirs, min_cells=3)
    sc.pp.highly_variable_genes(logged(theirs, None), n_top_genes=2000, subset=True)
    assert abs(matrix(run) - theirs.X).max() < 1e-5
    theirs.X = theirs.X.toarray()
    sc.pp.scale(theirs, max_value=6)
    sc.pp.pca(theirs, 20)

    assert list(result_obs(run).index) == list(theirs.obs_names)
    assert all(run["filter"].dropped[name] > 0 for name in limits)
    np.testing.assert_allclose(scores(run)[:, :10], theirs.obsm["X_pca"][:, :10], atol=0.01)


def test_logged_values_are_not_logged_again(dataset):
    path, adata = dataset("pbmc3k")
    with pytest.warns(UserWarning, match="log"):
        from_logged = preprocess(logged(adata))
    from_counts = preprocess(path)
    assert list(gene_table(from_logged).index) == list(gene_table(from_counts).index)
    np.testing.assert_allclose(scores(from_logged), scores(from_counts), atol=0.01)
