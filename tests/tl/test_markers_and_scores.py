import numpy as np
import pytest
from scipy.stats import mannwhitneyu

import cellsne
from cellsne import CellsneWarning, InputError, tl
from tests.support.scanpy_calls import assert_same_markers, logged

sc = pytest.importorskip("scanpy")
GENES = [f"gene{number}" for number in range(200, 0, -7)]


@pytest.fixture
def adata():
    """`.raw` has all the genes, X a scaled third of them, and some cells have no kind."""
    adata = logged()
    adata.obs.loc[adata.obs_names[:9], "kind"] = np.nan
    adata.layers["logged"], adata.raw = adata.X.copy(), adata.copy()
    adata = adata[:, ::3].copy()
    adata.X = (adata.X.toarray() - 0.5).round(1)
    adata.var["even"] = np.arange(100) % 2 == 0
    return adata


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "given",
    [
        {"pts": True},
        {"corr_method": "bonferroni"},
        {"use_raw": False},
        {"use_raw": False, "layer": "logged", "mask_var": "even"},
        {"groups": ["c", "a"], "n_genes": 20, "rankby_abs": True, "pts": True},
        {"reference": "b", "pts": True},
        {"groups": ["d"], "reference": "a"},
    ],
    ids=str,
)
def test_markers_are_scanpys(adata, given):
    adata.uns["log1p"] = {"base": 2 if "groups" in given else None}
    for tool in (cellsne, sc):
        tool.tl.rank_genes_groups(
            adata, "kind", method="wilcoxon", key_added=tool.__name__, **given
        )
    assert_same_markers(adata.uns["cellsne"], adata.uns["scanpy"])


@pytest.mark.parametrize("reference", ["rest", "b"])
def test_ties_are_corrected_as_scipy_corrects_them(adata, reference):
    tl.rank_genes_groups(adata, "kind", use_raw=False, reference=reference, tie_correct=True)
    found, kind = adata.uns["rank_genes_groups"], adata.obs["kind"]
    x = adata[:, found["names"]["a"]].X.astype(float)
    others = x[kind != "a"] if reference == "rest" else x[kind == reference]
    expected = mannwhitneyu(x[kind == "a"], others, use_continuity=False).pvalue
    np.testing.assert_allclose(found["pvals"]["a"], np.nan_to_num(expected, nan=1), rtol=1e-9)


def test_shuffled_groups_have_no_markers(adata):
    adata.obs["noise"] = np.random.default_rng(1).integers(3, size=400)
    tl.rank_genes_groups(adata, "noise", tie_correct=True)
    assert min(adata.uns["rank_genes_groups"]["pvals_adj"][0]) > 0.05


def test_markers_warn_of_counts_and_refuse_what_cannot_be_compared(adata):
    with pytest.warns(CellsneWarning, match="raw counts"):
        tl.rank_genes_groups(adata, "kind", layer="counts")
    adata.obs["lone"], adata.obs["same"] = ["x"] + ["y"] * 399, "z"
    for groupby, given, message in [
        ("lone", {}, "one cell cannot be tested: x"),
        ("same", {}, "no two sets"),
        ("kind", {"groups": ["a", "e"]}, "groups: no cell is in the group 'e'"),
        ("kind", {"reference": "e"}, "reference: no cell"),
        ("kinds", {}, "groupby: there is no obs"),
    ]:
        with pytest.raises(InputError, match=message):
            tl.rank_genes_groups(adata, groupby, key_added="refused", **given)
    assert "refused" not in adata.uns


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"ctrl_size": 5, "n_bins": 8, "random_state": 3},
        {"ctrl_size": 5, "ctrl_as_ref": False},
        {"ctrl_size": 3, "gene_pool": [f"gene{number}" for number in range(250, 0, -1)]},
        {"ctrl_size": 3, "layer": "logged", "use_raw": False},
    ],
    ids=lambda given: "-".join(given),
)
def test_gene_scores_are_scanpys(adata, given):
    with pytest.warns(CellsneWarning, match="not among"):
        tl.score_genes(adata, ["unknown", *GENES], score_name="ours", **given)
    sc.tl.score_genes(adata, GENES, **given)
    np.testing.assert_allclose(adata.obs["ours"], adata.obs["score"], atol=1e-6)
