import json

import anndata
import numpy as np
import pandas as pd
import pytest

import cellsne
from tests.support.reports import page_data, parts_of
from tests.support.studies import RESPONDING, SETTINGS, study

DESIGN = ["--by", "condition", "--sample", "sample"]


@pytest.mark.second_set
def test_sums_are_pandas_and_genes_are_pydeseq2s(run, cli):
    dds, ds = (pytest.importorskip(f"pydeseq2.{name}") for name in ("dds", "ds"))
    done = cli("compare", run, *DESIGN, "--paired", "donor", "--groups", "kind")
    assert done.status == 0, done.err
    assert "The control is untreated" in done.err
    assert "group C are not tested" in done.err
    adata, folder = study(), run / "compare-condition"
    expected = adata.to_df().groupby([adata.obs["kind"], adata.obs["sample"]], observed=True).sum()
    sums = anndata.read_h5ad(folder / "pseudobulk.h5ad")
    np.testing.assert_array_equal(
        sums.X, expected.loc[zip(sums.obs["group"], sums.obs["sample"], strict=True)]
    )
    assert sums.obs["n_cells"].sum() == adata.n_obs

    genes = pd.read_csv(folder / "genes.csv")
    assert list(genes.columns[:5]) == ["group", "gene", "log2_fold_change", "pvalue", "padj"]
    strong = genes.query("padj < 0.05 and abs(log2_fold_change) > 1")
    assert set(strong["group"] + strong["gene"]) >= {f"A{gene}" for gene in RESPONDING}
    assert not (genes.query("group == 'B'")["padj"] < 0.05).any()
    own = sums[sums.obs["group"] == "A"].to_df()
    own = own.loc[:, own.sum() >= 10]
    samples = sums.obs.loc[own.index]
    data = dds.DeseqDataSet(counts=own, metadata=samples, design="~donor+condition", n_cpus=1)
    data.deseq2()
    test = ds.DeseqStats(data, ["condition", "drug", "untreated"], n_cpus=1)
    test.summary()
    ours = genes.query("group == 'A'").set_index("gene").loc[own.columns]
    theirs = test.results_df[["log2FoldChange", "pvalue", "padj"]]
    np.testing.assert_allclose(ours[["log2_fold_change", "pvalue", "padj"]], theirs, 0.01, 1e-3)

    shares = pd.read_csv(folder / "composition.csv", index_col="group")
    drug = adata.obs.query("condition == 'drug'")
    assert shares.loc["C", "share_drug"] == pytest.approx((drug["kind"] == "C").mean())
    assert (shares.index[0], shares["padj"].iloc[0] < 0.05) == ("C", True)
    assert "drug against untreated" in json.dumps(
        parts_of(page_data(run / "report.html"), "conditions")
    )

    figure = run / "figure.svg"
    kinds = ["map", "dotplot", "heatmap", "violin", "composition", "volcano"]
    drawn = cli(
        "plot", run, "--kind", *kinds, "--group-by", "kind", "--width", 127, "--out", figure
    )
    assert drawn.status == 0, drawn.err
    assert 'width="360pt"' in figure.read_text()
    assert all(f">{text}</text>" in figure.read_text() for text in (*"abcdefghi", RESPONDING[0]))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--by condition --sample condition", "1 of untreated, 1 of drug"),
        ("--by condition --sample donor", "--sample DONOR condition --paired DONOR"),
        ("--by condition --sample sample --covariates sample", "confounded"),
        ("--by condition --sample sample --paired condition", "confounded"),
        ("--by condition --sample sample --control drog", "Did you mean drug?"),
        ("--by conditon --sample sample", "Did you mean condition?"),
        ("--by condition --sample sample --covariates total_counts", "varies within the sample"),
        ("--by condition --sample total_counts kind donor", "not a column of samples"),
        ("--by condition --sample sample --groups cellsne_label", "cellsne label"),
    ],
)
def test_a_bad_design_is_refused_and_nothing_is_written(run, cli, flags, words):
    before = (run / "manifest.json").read_bytes()
    done = cli("compare", run, *flags.split())
    assert (done.status, words in done.err) == (2, True), done.err
    assert (run / "manifest.json").read_bytes() == before
    assert not list(run.glob("compare-*"))


def test_a_comparison_stays_with_the_run_until_its_groups_change(made, run, cli):
    first = cellsne.open(run).compare("condition", ["donor", "condition"], genes=False)
    assert len(first.shares) == 8
    again = cellsne.run(made / "counts.h5ad", run, **SETTINGS)
    pd.testing.assert_frame_equal(type(first)(again).composition, first.composition)
    assert cli("clean", run).status == 0
    assert cli("verify", run).status == 0
    assert "compare" in cellsne.open(run)
    assert "compare" not in cellsne.run(made / "counts.h5ad", run, **SETTINGS | {"resolution": 3})


def test_sums_leave_out_other_cells_and_removed_doublets(tmp_path):
    pytest.importorskip("pydeseq2")
    adata = study(donors=2, cells=150)[:, :40].copy()
    mixed = np.arange(0, adata.n_obs, 20)
    adata.X = adata.X.toarray()
    adata.X[mixed] += adata.X[mixed + 1]
    given = {"subset": "kind!=C", "doublets": "remove", "batch_key": "donor", "doublet_rate": 0.1}
    run = cellsne.run(adata, tmp_path, **SETTINGS | given | {"min_genes": 5})
    assert run.kept.doublets
    run.compare("condition", "sample", groups="kind", min_cells=60, out=tmp_path / "out")
    kept = adata[run.to_anndata().obs_names]
    sums = anndata.read_h5ad(tmp_path / "out" / "pseudobulk.h5ad")
    np.testing.assert_array_equal(sums.X.sum(axis=0), kept.X.sum(axis=0))


def test_logged_values_have_a_composition_but_no_genes(tmp_path):
    adata = study(donors=2, cells=40)
    adata.X = adata.X.log1p()
    with pytest.warns(cellsne.CellsneWarning):
        run = cellsne.run(adata, tmp_path, **SETTINGS)
    with pytest.raises(cellsne.InputError, match="raw counts"):
        run.compare("condition", "sample")
    assert run.compare("condition", "sample", genes=False).genes.empty


def test_markers_of_a_condition_warn_and_those_of_types_do_not(made, run, recwarn):
    cellsne.run(made / "counts.h5ad", run, markers_by="kind", **SETTINGS)
    assert not [each for each in recwarn if "replicate" in str(each.message)]
    with pytest.warns(cellsne.CellsneWarning, match="compare RUN --by condition --sample sample"):
        cellsne.run(made / "counts.h5ad", run, markers_by="condition", **SETTINGS)
