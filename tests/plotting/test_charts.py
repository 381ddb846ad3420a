import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import cellsne
from tests.support.studies import study


@pytest.fixture(scope="module")
def adata():
    yield study(donors=3, cells=40)
    pyplot.close("all")


def test_dots_are_the_groups_means_and_shares_in_any_lots_of_genes(adata, monkeypatch):
    monkeypatch.setattr("cellsne.plotting.cells._VALUES_AT_ONCE", 2 * adata.n_obs)
    genes = ["g0", "g9", "g30"]
    [dots] = cellsne.pl.dotplot(adata, genes, "kind", groups=["C", "A"]).collections
    values, kind = adata.to_df()[genes], adata.obs["kind"]
    means, shares = (
        each.groupby(kind, observed=True).mean().loc[["C", "A"]].to_numpy().ravel()
        for each in (values, values > 0)
    )
    np.testing.assert_allclose(dots.get_array(), means, 1e-6)
    np.testing.assert_allclose(dots.get_sizes() / dots.get_sizes().max(), shares / shares.max())


def test_a_heat_map_has_each_group_under_its_name(adata):
    [image] = cellsne.pl.heatmap(adata, ["g0", "g8", "g16"], "kind").images
    assert image.get_array().reshape(3, 3, -1).mean(axis=2).argmax(axis=1).tolist() == [0, 1, 2]


def test_violins_mark_the_medians_of_each_group_and_condition(adata):
    ax = cellsne.pl.violin(adata, "g30", "kind", split_by="condition")
    medians = (
        adata.to_df()["g30"]
        .groupby([adata.obs["kind"], adata.obs["condition"]], observed=True)
        .median()
    )
    assert [line.get_ydata()[0] for line in ax.lines[1::2]] == medians.tolist()


def test_a_composition_has_a_point_for_each_sample(adata):
    ax = cellsne.pl.composition(adata, "condition", "sample", "kind")
    shares = 100 * pd.crosstab(adata.obs["sample"], adata.obs["kind"], normalize="index")
    for dots, condition in zip(ax.collections, ("untreated", "drug"), strict=True):
        expected = shares[shares.index.astype(str).str.endswith(condition)]
        np.testing.assert_allclose(dots.get_offsets()[:, 1], expected.to_numpy().ravel())


def test_names_stay_text_and_mistakes_are_explained(adata):
    adata.obs["odd"] = adata.obs["kind"].cat.rename_categories(["$\\nope$", "_B", "C"])
    ax = cellsne.pl.violin(adata, "g0", "odd", split_by="odd", width=100)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$\\nope$", "_B", "C"]
    for words, call in {
        "Did you mean kind": lambda: cellsne.pl.dotplot(adata, "g0", "kinds"),
        "holds labels": lambda: cellsne.pl.violin(adata, "donor", "kind"),
        "no group called": lambda: cellsne.pl.heatmap(adata, "g0", "kind", groups="Z"),
        "The width is 3 mm": lambda: cellsne.pl.heatmap(adata, "g0", "kind", width=3),
        "holds no comparison": lambda: cellsne.pl.volcano(adata),
    }.items():
        with pytest.raises(cellsne.InputError, match=words):
            call()


def test_the_examples_of_the_charts_run():
    import doctest

    runner = doctest.DocTestRunner()
    for name in set(cellsne.pl.__all__) - {"tsne"}:
        [example] = doctest.DocTestFinder().find(getattr(cellsne.pl, name))
        assert runner.run(example).attempted
    assert runner.failures == 0
