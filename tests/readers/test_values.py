import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from cellsne import InputError
from cellsne.readers.matrices.sparse import check_offsets
from cellsne.readers.names.mitochondria import mitochondrial
from cellsne.readers.plausibility import cell_digests, misreading_signs
from tests.readers import writers
from tests.readers.writers import annotated, barcodes, counts, read, remarks, whole


@pytest.fixture(scope="module", params=["pbmc3k", "kang_ifnb", "packer_worm_embryo"])
def real_counts(request, shared_data):
    return read(shared_data / f"counts/{request.param}.h5ad").block(0)


def _depth(x, total):
    return x * (total / x.sum(axis=1, keepdims=True))


def _noisy(x):
    return x * np.random.default_rng(0).uniform(0.7, 1.1, x.shape)


TRANSFORMS = {
    "counts": [lambda x: x, lambda x: np.minimum(x, 3)],
    "fractional": [
        _noisy,
        lambda x: _noisy(np.minimum(x, 8)),
        lambda x: np.minimum(x, 8) * 0.9,
        lambda x: _depth(x, 1e6),
        lambda x: _depth(x, 1),
    ],
    "logged": [
        np.log1p,
        lambda x: np.log2(1 + x),
        lambda x: np.log1p(_depth(x, 1e4)),
        lambda x: np.log1p(_depth(x, 1e4))[:, ::5],
        lambda x: np.round(np.log2(1 + _depth(x, 1e6)), 2),
        lambda x: np.log10(1 + _depth(_noisy(x), 1e4)),
        lambda x: np.log1p(_depth(_noisy(x), 1e4))[:, ::5],
    ],
    "scaled": [lambda x: x - x.mean(axis=0)],
}


def test_the_kind_of_values_is_told_from_real_cells(real_counts):
    block = real_counts
    x = block.to_scipy(block.indices.max() + 1)[:100].toarray().astype(float)
    x = x[:, x.any(axis=0)]
    found = {
        kind: [read(annotated(transform(x))).values for transform in transforms]
        for kind, transforms in TRANSFORMS.items()
    }
    assert found == {kind: [kind] * len(transforms) for kind, transforms in TRANSFORMS.items()}


@pytest.mark.filterwarnings("ignore")
def test_values_decide_and_a_layer_with_counts_is_pointed_to(tmp_path):
    adata = counts(genes=200, largest=5)
    adata.uns["log1p"] = {"base": 2}
    assert read(adata).values == "counts"
    del adata.uns["log1p"]
    adata.layers["velocity"] = np.full(adata.shape, np.nan)
    adata.layers["umis"], adata.X = adata.X, adata.X.log1p()
    adata.write_h5ad(tmp_path / "a.h5ad")
    for given in (adata, tmp_path / "a.h5ad"):
        source = read(given)
        assert source.values == "logged"
        assert source.not_counts().remedy == 'The layer "umis" looks raw: add --layer umis.'


def test_long_runs_of_empty_barcodes_do_not_hide_the_kind():
    logged = counts(20, 30_000, density=0.01, largest=5).X.log1p()
    empty = sp.csr_matrix((3100, 30_000), dtype=np.float32)
    assert read(annotated(sp.vstack([empty, logged, empty[:500]], "csr"))).values == "logged"


@pytest.mark.parametrize("layout", [sp.csr_matrix, sp.csc_matrix])
@pytest.mark.parametrize("place", ["memory", "h5ad"])
def test_unsorted_repeated_and_zero_entries_give_the_clean_result(layout, place, tmp_path):
    arrays = np.array([4.0, 1, 0, 2, 3, 0]), np.array([2, 0, 1, 2, 1, 0]), np.array([0, 4, 4, 6])
    untidy = layout(tuple(array.copy() for array in arrays), shape=(3, 3))
    adata = annotated(untidy)
    if place == "h5ad":
        adata.write_h5ad(tmp_path / "a.h5ad")
    block = read(adata if place == "memory" else tmp_path / "a.h5ad").block(0)
    expected = sp.csr_matrix(untidy.toarray())
    np.testing.assert_equal(tuple(block), (expected.indptr, expected.indices, expected.data))
    np.testing.assert_equal((adata.X.data, adata.X.indices), arrays[:2])


@pytest.mark.parametrize("format", ["h5ad csr", "h5ad csc", "zarr dense", "loom", "memory csr"])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "an infinite value")])
def test_a_value_that_is_not_finite_is_refused_naming_the_cell(format, value, word, tmp_path):
    adata = counts(2100, 4, density=1)
    adata.X[2090, 2] = value
    with pytest.raises(InputError, match=f"cell '{barcodes(1, 2090)[0]}'.* holds {word}"):
        whole(read(writers.WRITERS[format](adata, tmp_path)))


def test_a_rare_negative_value_never_passes_as_a_count():
    adata = annotated(sp.eye(3000, 30_000, format="csr"))
    adata.X.data[2999] = -1
    with pytest.raises(InputError, match=r"number 3,000. holds a negative value"):
        whole(read(adata))


@pytest.mark.parametrize("index", [-1, 20, 2**32 + 1])
def test_an_index_out_of_range_is_refused_naming_the_cell(index, tmp_path):
    adata = counts()
    path = writers.tenx(adata, tmp_path)
    with h5py.File(path, "a") as file:
        file["matrix/indices"][adata.X.indptr[7]] = index
    with pytest.raises(InputError, match=f"cell '{adata.obs_names[7]}'.* out of range"):
        whole(read(path))


def test_offsets_past_2_to_the_31_pass_and_wrapped_ones_are_refused(tmp_path):
    offsets = np.array([0, 2**31 - 1, 2**31 + 5, 2**32 + 9])
    check_offsets("x", offsets, 3, offsets[-1])
    path = writers.h5ad(counts(3), tmp_path)
    with h5py.File(path, "a") as file:
        file["X/indptr"][:] = offsets.astype(np.int32)
    with pytest.raises(InputError, match="32-bit indptr has wrapped"):
        read(path)


@pytest.mark.filterwarnings("ignore")
def test_repeated_names_are_made_unique_as_anndata_does():
    rng = np.random.default_rng(0)
    for _ in range(20):
        adata = counts(12, 12)
        adata.obs_names, adata.var_names = rng.choice(["a", "a-1", "a-2", "b", "a-1-1"], (2, 12))
        source = read(adata)
        assert source.obs().index.equals(ad.utils.make_index_unique(adata.obs_names))
        assert source.var().index.equals(ad.utils.make_index_unique(adata.var_names))
        assert "cell names are repeated" in remarks(source)


def test_mitochondrial_genes_are_found_in_four_species_by_index_or_column():
    found = ["MT-CO1", "mt-Nd4l", "mt:CoI", "nduo-1", "ctc-3", "MTCE.7", "mm10___mt-Co1", "MT.ND1"]
    others = ["MT1A", "MTOR", "Mt2", "MTRNR2L8", "MTCO1P12", "atp-2", "DNMT-1", "mtl-1"]
    expected = [True] * len(found) + [False] * len(others)
    ids = [f"FBgn{number:07}" for number in range(len(expected))]
    for var in (
        pd.DataFrame(index=found + others),
        pd.DataFrame({"Gene Symbol": found + others}, index=ids),
        pd.DataFrame({"feature_name": pd.Categorical(found + others)}, index=ids),
    ):
        assert mitochondrial(var).tolist() == expected


def test_ids_alone_find_the_mitochondrial_genes_that_symbols_do(shared_data):
    var = read(shared_data / "counts/pbmc3k.h5ad").var()
    by_id = mitochondrial(pd.DataFrame(index=var["gene_ids"]))
    np.testing.assert_array_equal(by_id, var.index.str.startswith("MT-"))


@pytest.mark.parametrize(
    "name",
    [
        "pbmc3k.h5ad",
        "kang_ifnb.h5ad",
        "packer_worm_embryo.h5ad",
        "mixology",
        "cytometry_multicenter.h5ad",
    ],
)
def test_the_last_net_lets_real_data_through(name, shared_data):
    source = read(shared_data / "counts" / name)
    blocks = [source.block(index) for index in range(source.n_blocks)]
    totals = sum(np.bincount(block.indices, block.data, source.shape[1]) for block in blocks)
    assert not misreading_signs(
        source.var().index, totals, np.concatenate([*map(cell_digests, blocks)])
    )
    assert "annotations" not in remarks(source)
