"""What holds for every function of `pp` and `tl`."""

import inspect
from collections import Counter
from operator import attrgetter

import anndata
import dask.array
import numpy as np
import pytest
from scipy import sparse

import cellsne
from cellsne import InputError, pp, tl
from tests.support.scanpy_calls import logged

pytestmark = pytest.mark.second_set
NAMES = [f"pp.{name}" for name in pp.__all__] + [f"tl.{n}" for n in tl.__all__ if n != "tsne"]
OWN_DEFAULTS = {"mask_var", "metric_kwds", "init_pos", "flavor", "method"}
READERS = {
    "genes": lambda adata, **given: pp.highly_variable_genes(adata, batch_key="batch", **given),
    "pca": lambda adata, **given: pp.pca(adata, 5, **given),
    "markers": lambda adata, **given: tl.rank_genes_groups(adata, "kind", **given),
    "scores": lambda adata, **given: tl.score_genes(adata, ["gene1", "gene2"], **given),
    "doublets": lambda adata, **given: pp.scrublet(adata, layer="counts", **given),
}


@pytest.mark.parametrize("name", NAMES)
def test_arguments_are_scanpys_in_name_position_and_default(name):
    sc = pytest.importorskip("scanpy")
    import scanpy.external

    functions = [attrgetter(name)(t) for t in (cellsne, scanpy.external if "harm" in name else sc)]
    ours, theirs = (inspect.signature(each).parameters for each in functions)
    theirs = {key: each for key, each in theirs.items() if each.kind != each.VAR_KEYWORD}
    assert list(ours)[: len(theirs)] == list(theirs)
    for key, each in theirs.items():
        assert ours[key].kind == each.kind
        assert ours[key].default == each.default or key in OWN_DEFAULTS
    # The names that each side's decorator holds for further positional arguments.
    our_names, their_names = (inspect.getclosurevars(each).nonlocals for each in functions)
    expected = [{"mask": "mask_var"}.get(n, n) for n in their_names.get("old_positionals", ())]
    assert our_names.get("names", "").split() == expected


@pytest.mark.parametrize(
    ("name", "args", "given"),
    [
        ("pp.highly_variable_genes", (), {"flavor": "poisson"}),
        ("pp.highly_variable_genes", (), {"n_top_genes": 0}),
        ("pp.highly_variable_genes", (), {"batch_key": "bach"}),
        ("pp.pca", (), {"zero_center": False}),
        ("pp.pca", (), {"svd_solver": "randomized"}),
        ("pp.pca", (), {"n_comps": 60}),
        ("pp.pca", (), {"mask_var": [1, 2]}),
        ("pp.pca", (), {"layer": "spliced"}),
        ("pp.neighbors", (), {"method": "gauss"}),
        ("pp.neighbors", (), {"n_pcs": 3.5}),
        ("pp.neighbors", (), {"knn": False}),
        ("pp.neighbors", (), {"transformer": "pynndescent"}),
        ("pp.harmony_integrate", ("batch",), {"max_iter_harmony": 20}),
        ("pp.harmony_integrate", ("batch",), {"basis": "X_pca"}),
        ("pp.scrublet", (), {"log_transform": True}),
        ("pp.scrublet", (), {"adata_sim": anndata.AnnData()}),
        ("tl.umap", (), {"method": "rapids"}),
        ("tl.umap", (), {"min_dist": 2}),
        ("tl.leiden", (), {"partition_type": dict}),
        ("tl.leiden", (), {"objective_function": "CPM"}),
        ("tl.leiden", (), {"n_iterations": 0}),
        ("tl.rank_genes_groups", ("kind",), {"method": "t-test"}),
        ("tl.rank_genes_groups", ("kind",), {"use_raw": True}),
        ("tl.score_genes", (), {"gene_list": ["CD3E"]}),
    ],
)
def test_what_cannot_be_done_is_refused_by_name_and_writes_nothing(name, args, given):
    adata = logged(60, 80)
    before = repr(adata)
    with pytest.raises((InputError, TypeError), match=next(iter(given))):
        attrgetter(name)(cellsne)(adata, *args, **given)
    assert repr(adata) == before


def results(adata, **given):
    for call in READERS.values():
        call(adata, **given)
    markers = adata.uns["rank_genes_groups"]["scores"].tolist()
    columns = adata.var["dispersions_norm"], adata.obs["score"], adata.obs["doublet_score"]
    return [adata.obsm["X_pca"], markers, *columns]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("cellsne.readers.source.cells_per_block", lambda cells: 64)


def in_chunks(x, chunks):
    return dask.array.from_array(x, chunks, asarray=False)


def with_repeats_and_zeros(x):
    """Each entry is stored twice, once as a zero, and in falling order."""
    rows = [slice(*ends) for ends in zip(x.indptr, x.indptr[1:], strict=False)]
    indices = np.concatenate([np.tile(x.indices[row][::-1], 2) for row in rows])
    data = np.concatenate([np.append(x.data[row][::-1], 0 * x.data[row]) for row in rows])
    return sparse.csr_matrix((data, indices, 2 * x.indptr), x.shape)


FORMS = {
    "dense": lambda x: x.toarray().astype(np.float64),
    "csc": sparse.csc_matrix,
    "array": sparse.csr_array,
    "untidy": with_repeats_and_zeros,
    "dask dense": lambda x: in_chunks(x.toarray(), (23, 50)),
    "dask csr": lambda x: in_chunks(x, (150, -1)),
    "dask csc": lambda x: in_chunks(x.tocsc(), (-1, 50)),
}


@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
@pytest.mark.parametrize(
    "form", [*FORMS, "view", "backed array", "backed csc", "backed dense", "one thread"]
)
def test_every_form_of_the_matrix_gives_the_same_bits(small_blocks, tmp_path, form):
    adata, expected = logged(200, 120), results(logged(200, 120), n_jobs=3)
    if convert := FORMS.get(form.removeprefix("backed ")):
        adata.X, adata.layers["counts"] = convert(adata.X), convert(adata.layers["counts"])
    if form.startswith("backed"):
        adata.write_h5ad(tmp_path / "x.h5ad")
        adata = anndata.read_h5ad(tmp_path / "x.h5ad", backed="r")
    elif form == "view":
        whole = anndata.concat([adata, logged(30, 120, 1)], index_unique="-")
        adata = whole[:200]
    found = results(adata, n_jobs=1 if form == "one thread" else 2)
    for ours, plain in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, plain)
    if form == "view":
        assert whole.var.empty and not whole.uns and not whole.obsm
    if form == "untidy":
        assert adata.X.nnz == 2 * adata.X.copy().count_nonzero()


@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
@pytest.mark.parametrize("name", NAMES)
def test_a_view_gets_the_result_of_its_copy_and_can_be_written(name, tmp_path):
    whole = logged(120, 120)
    pp.pca(whole, 5)
    pp.neighbors(whole, key_added="mine")
    args = {"harmony_integrate": ["batch"], "rank_genes_groups": ["kind"], "score_genes": ["gene1"]}
    given = {"neighbors_key": "mine"} if name in ("tl.umap", "tl.leiden") else {}
    given |= {"layer": "counts"} if name == "pp.scrublet" else {}
    before, view, copy = repr(whole), whole[10:], whole[10:].copy()
    for adata in (view, copy):
        attrgetter(name)(cellsne)(adata, *args.get(name[3:], ()), **given)
    assert repr(view) == repr(copy) and repr(whole) == before
    view.write_h5ad(tmp_path / "view.h5ad")


def test_a_lazily_read_object_gives_the_same_bits(small_blocks, tmp_path):
    pytest.importorskip("xarray")
    adata = logged(200, 120)
    adata.write_zarr(tmp_path / "x.zarr")
    lazy = anndata.experimental.read_lazy(tmp_path / "x.zarr")
    for ours, plain in zip(results(lazy), results(adata), strict=True):
        np.testing.assert_array_equal(ours, plain)
    for each in (lazy, adata):
        pp.harmony_integrate(each, "batch")
        pp.neighbors(each)
        tl.leiden(each)
        tl.umap(each, maxiter=10)
    assert list(np.asarray(lazy.obs["leiden"])) == list(adata.obs["leiden"])
    np.testing.assert_array_equal(lazy.obsm["X_umap"], adata.obsm["X_umap"])


@pytest.mark.parametrize("rows", [23, 64, 150])
@pytest.mark.parametrize(
    ("reader", "passes"), [("genes", 1), ("pca", 1), ("markers", 2), ("scores", 2)]
)
def test_a_dask_chunk_is_computed_once_a_pass(small_blocks, reader, passes, rows):
    computed, adata = Counter(), logged(400, 60)

    def counted(chunk, block_id):
        computed[block_id] += 1
        return chunk

    adata.X = in_chunks(adata.X, (rows, -1)).map_blocks(counted, meta=adata.X[:0])
    READERS[reader](adata, n_jobs=2)
    assert len(computed) == adata.X.numblocks[0] and max(computed.values()) == passes


@pytest.mark.parametrize("reader", READERS)
def test_a_missing_value_is_refused_naming_its_cell(small_blocks, reader):
    adata = logged(200, 60)
    for x in (adata.X, adata.layers["counts"]):
        x.data[x.indptr[130]] = np.nan
    with pytest.raises(InputError, match="cell130 holds NaN"):
        READERS[reader](adata)
