import anndata
import numpy as np
import pytest
from scipy import sparse

import cellsne
from cellsne import CellsneWarning, InputError
from cellsne.core.sparse import Csr
from cellsne.preprocess import components, eigen, gram
from cellsne.preprocess.eigen import leading_eigenvectors
from cellsne.preprocess.sums import shares_of
from cellsne.results.tables import gene_table
from cellsne.simulate import write_atlas
from cellsne.stages import filter, normalize
from cellsne.stages.columns import result_obs
from cellsne.stages.pca import project_counts
from tests.support.counts import as_anndata, counts, preprocess, scores

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def svd_scores(values, count):
    centered = values - values.mean(axis=0)
    loadings = np.linalg.svd(centered, full_matrices=False).Vh[:count].T
    return centered @ (loadings * np.sign(loadings[np.abs(loadings).argmax(0), range(count)]))


def log_normalised(adata):
    values = adata.X.toarray().astype(float)
    return np.log1p(1e4 * values / values.sum(axis=1, keepdims=True))


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    import anndata

    path = tmp_path_factory.mktemp("atlas") / "atlas.h5ad"
    adata = anndata.read_h5ad(write_atlas(path, 5000, 2500, classes=3, types=6, depth=600))
    adata.obs["batch"] = np.random.default_rng(0).choice(["x", "y"], adata.n_obs)
    return adata


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"gene_method": "pearson_residuals", "batch_key": "batch", "harmony": False, "scale": True},
    ],
)
def test_same_bits_for_any_layout_and_threads(atlas, settings, tmp_path):
    settings = {"n_genes": 500, "n_pcs": 20, **settings}
    expected = scores(preprocess(atlas, **settings))
    for matrix in (atlas.X, atlas.X.tocsc(), atlas.X.toarray().astype(np.int32)):
        as_anndata(matrix, batch=atlas.obs["batch"].to_numpy()).write_h5ad(tmp_path / "copy.h5ad")
        assert np.array_equal(
            scores(preprocess(tmp_path / "copy.h5ad", threads=2, **settings)), expected
        )


@pytest.mark.parametrize("scale", [False, True])
def test_a_reference_cell_is_projected_to_its_own_scores(atlas, scale):
    run = preprocess(atlas, n_genes=500, n_pcs=20, min_cells=50, target_sum="median", scale=scale)
    kept = atlas[run["filter"].cell_mask()]
    order = np.random.default_rng(0).permutation(atlas.n_vars)
    query = sparse.hstack([kept.X[::7][:, order], np.ones((kept[::7].n_obs, 1))], format="csr")
    projected, _ = project_counts(run, Csr.of(query.astype(np.float32)), np.r_[order, -1])
    assert np.array_equal(projected, scores(run)[::7])


@pytest.mark.parametrize("way", ["dense", "sparse", "streamed"])
def test_each_way_to_the_covariance_matches_an_svd(way, monkeypatch):
    monkeypatch.setattr(gram, "DENSE_SHARE", 0 if way == "dense" else 1)
    monkeypatch.setattr(components, "WIDEST_COVARIANCE", 10 if way == "streamed" else 1000)
    adata = counts(2300)
    expected = svd_scores(log_normalised(adata), 5)
    np.testing.assert_allclose(scores(preprocess(adata, n_pcs=5)), expected, atol=2e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spectrum", ["noise", "low rank", "repeated", "steep"])
def test_eigenvectors_solve_awkward_spectra(spectrum, seed):
    rng = np.random.default_rng(seed)
    size, count = int(rng.integers(400, 500)), int(rng.integers(1, 18))
    values = {
        "noise": rng.uniform(1, 2, size),
        "low rank": np.r_[3, 2, 1, np.zeros(size - 3)],
        "repeated": np.r_[np.full(5, 9), rng.random(size - 5)],
        "steep": 1e9 * 0.3 ** np.arange(size),
    }[spectrum]
    axes = np.linalg.qr(rng.normal(size=(size, size))).Q
    matrix = axes * values @ axes.T
    found, vectors, residual = leading_eigenvectors(lambda rows: rows @ matrix, size, count)
    assert residual <= 1e-4
    np.testing.assert_allclose(found, np.sort(values)[::-1][:count], 1e-6, 1e-12 * values.max())
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(count), atol=1e-10)
    np.testing.assert_allclose(matrix @ vectors, vectors * found, atol=1e-4 * values.max())


def test_a_pca_that_runs_out_of_room_says_so(monkeypatch, tmp_path):
    noise = anndata.AnnData(np.random.default_rng(0).poisson(2, (500, 400)).astype(np.float32))
    monkeypatch.setattr(eigen, "SPARE_VECTORS", 0)
    with pytest.warns(cellsne.CellsneWarning, match="did not converge"):
        cellsne.run(noise, tmp_path, n_pcs=2, until="pca")


def test_partial_sums_of_100_million_cells_stay_few_and_cover_every_block():
    for blocks in (1, 2, 7, 49, 12_208):
        for tasks in (None, 1, 8, 250):
            assert [i for share in shares_of(blocks, tasks) for i in share] == list(range(blocks))
            assert all(shares_of(blocks, tasks))
    assert len(shares_of(12_208)) < 400


@pytest.mark.parametrize("method", ["seurat", "cell_ranger", "seurat_v3", "pearson_residuals"])
@pytest.mark.parametrize("n_genes", [100, 2000])
def test_identical_cells_are_named_as_such(method, n_genes):
    adata = as_anndata(counts().X[np.zeros(80, int)])
    with pytest.raises(InputError, match="All 80 kept cells are identical"):
        preprocess(adata, gene_method=method, n_genes=n_genes)


def test_four_profiles_give_four_finite_points():
    found = scores(preprocess(as_anndata(counts(genes=1500).X[np.arange(200) % 4]), n_genes=900))
    assert np.isfinite(found).all()
    assert len(np.unique(found, axis=0)) == 4


def test_default_components_shrink_and_typed_ones_are_refused():
    with pytest.warns(CellsneWarning, match="40 cells have only 39"):
        assert scores(preprocess(counts(40))).shape == (40, 39)
    with pytest.raises(InputError, match=r"--n-pcs is 50.*at most 39"):
        preprocess(counts(40), n_pcs=50)


@pytest.mark.parametrize(
    ("cells", "settings", "message"),
    [
        (1, {}, "one cell"),
        (50, {"min_genes": 5000}, "None of the 50 cells.*\nLoosen --min-genes"),
        (50, {"max_counts": 10}, "Loosen --max-counts"),
        (50, {"min_cells": 51}, "Lower --min-cells"),
        (50, {"batch_key": "donor"}, 'no column "donor".*\n.*kind'),
        (50, {"gene_list": ["CD4"]}, "None of the 1 genes"),
        (50, {"transform": "arcsinh", "gene_method": "seurat_v3", "n_genes": 9}, "needs counts"),
        (50, {"use_rep": "X", "max_mito": 5}, "--max-mito filters on counts"),
        (50, {"use_rep": "X", "n_pcs": 601}, "has 600 dimensions"),
    ],
)
def test_impossible_requests_name_the_setting(cells, settings, message):
    with pytest.raises(InputError, match=message):
        preprocess(counts(cells), **settings)


def test_constant_and_empty_genes_get_finite_statistics_and_no_weight():
    values = np.random.default_rng(0).normal(5, 1, (400, 6)).astype(np.float32).clip(0.1)
    values[:, 0], values[:, 1] = 0, 1234.567
    values[:, 2] = 1000 + 0.01 * values[:, 2]
    run = preprocess(as_anndata(values), transform="none", min_cells=0, scale=True, n_pcs=4)
    exact = values[:, 2:].astype(float)
    np.testing.assert_allclose(scores(run), svd_scores(exact / exact.std(0, ddof=1), 4), atol=2e-3)
    assert np.abs(run["pca"].model.loadings[:2]).max() < 1e-6


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int32])
def test_counts_whose_squares_overflow_their_type_get_true_statistics(dtype):
    values = counts().X.toarray().clip(0, 100)
    values[::2, 0] = min(np.iinfo(dtype).max, 2**24)
    adata = as_anndata(sparse.csr_matrix(values.astype(dtype)))
    var = gene_table(preprocess(adata, gene_method="pearson_residuals", n_genes=50), all_genes=True)
    np.testing.assert_allclose(
        var["variances"], values.astype(float).var(axis=0, ddof=1), rtol=1e-9
    )


@pytest.mark.parametrize("min_genes", [None, 0])
def test_empty_barcodes_change_nothing_not_even_the_median_depth(min_genes):
    cells = counts(200)
    places = np.sort(
        np.random.default_rng(0).choice(np.r_[:9000, 30_000:40_000], 200, replace=False)
    )
    spread = sparse.csr_matrix((np.ones(200, np.float32), (places, np.arange(200))), (40_000, 200))
    run = preprocess(
        as_anndata(spread @ cells.X), target_sum="median", min_genes=min_genes, n_pcs=5
    )
    assert run["normalize"].transform.target_sum == np.median(np.ravel(cells.X.sum(axis=1)))
    assert list(result_obs(run).index) == [f"cell{place}" for place in places]
    np.testing.assert_allclose(
        scores(run), scores(preprocess(cells, target_sum="median", n_pcs=5)), atol=1e-4
    )
    assert "dropped 39,800 with under" in next(iter(filter.STAGE.summary(run["filter"])))


def test_fractional_counts_are_counts():
    adata = counts()
    adata.X.data *= np.random.default_rng(0).uniform(0.8, 1, adata.X.nnz).astype(np.float32)
    expected = svd_scores(log_normalised(adata), 2)
    np.testing.assert_allclose(scores(preprocess(adata, n_pcs=2)), expected, atol=1e-3)


def test_raw_values_are_counts_whatever_uns_says():
    adata = counts()
    adata.uns["log1p"] = {"base": None}
    run = preprocess(adata)
    assert np.array_equal(scores(run), scores(preprocess(counts())))
    assert "took the values as raw counts" in next(iter(normalize.STAGE.summary(run["normalize"])))


def test_cytometry_keeps_every_cell_and_marker_and_may_be_negative():
    values = np.random.default_rng(0).lognormal(2, np.linspace(1, 2, 8), (500, 8)) - 3
    values[0] = 0
    adata = as_anndata(values.astype(np.float32))
    expected = svd_scores(np.arcsinh(values / 150), 8)
    found = scores(preprocess(adata, transform="arcsinh", cofactor=150))
    np.testing.assert_allclose(found, expected, atol=1e-4)
    with pytest.raises(InputError, match="negative"):
        preprocess(adata)
    with pytest.raises(InputError, match="--transform arcsinh"):
        preprocess(as_anndata(np.abs(adata.X)))


def test_gene_list_comes_from_a_file_as_people_save_it(tmp_path):
    adata = counts()
    adata.var["symbol"] = [f"S{i}" for i in range(adata.n_vars)]
    (tmp_path / "genes.csv").write_text(
        '# panel\r\n"S7",x\r\n\r\nS3 \r\nS9\r\nabsent\r\n', "utf-16"
    )
    with pytest.warns(CellsneWarning, match="1 of the 4 genes.*absent"):
        run = preprocess(adata, gene_list=tmp_path / "genes.csv")
    assert list(gene_table(run).index) == ["gene3", "gene7", "gene9"]
    np.testing.assert_allclose(
        scores(run), svd_scores(log_normalised(adata)[:, [3, 7, 9]], 3), atol=1e-4
    )


def test_stored_representation_is_used_as_it_is():
    adata = counts(2100)
    adata.obsm["X_scVI"] = np.random.default_rng(0).normal(size=(2100, 10)).astype(np.float32)
    assert np.array_equal(scores(preprocess(adata, use_rep="X_scVI")), adata.obsm["X_scVI"])
    assert np.array_equal(
        scores(preprocess(adata, use_rep="X_scVI", n_pcs=4)), adata.obsm["X_scVI"][:, :4]
    )


def test_max_mito_without_mitochondrial_genes_says_so():
    with pytest.warns(CellsneWarning, match="No mitochondrial genes"):
        preprocess(counts(), "filter", max_mito=5)


def test_batches_without_a_label_are_refused_and_tiny_ones_sit_out():
    adata = counts()
    adata.obs["plate"] = ["lone", *["a", "b"] * 149, None]
    with pytest.raises(InputError, match="cell299"):
        preprocess(adata, "normalize", batch_key="plate")
    with pytest.warns(CellsneWarning, match="1 of the batches"):
        run = preprocess(adata[:-1], "pca", batch_key="plate", n_genes=100)
    without = preprocess(adata[1:-1], "pca", batch_key="plate", n_genes=100)
    assert list(gene_table(run).index) == list(gene_table(without).index)
    assert len(scores(run)) == 299
