"""The folder for R, as Seurat and Scanpy load it."""

import subprocess

import numpy as np
import pandas as pd
import pytest

import cellsne
from cellsne.errors import InputError
from tests.readers.writers import read
from tests.support.counts import counts
from tests.support.runs import need_programs

SETTINGS = {"n_pcs": 5, "n_genes": 100, "n_iter": 260}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A run of a subset, whose names and labels R could mistake."""
    adata, folder = counts(), tmp_path_factory.mktemp("tenx")
    adata.obs_names = [f"s#{number:03}'" for number in range(300)]
    adata.obs["my donor"] = pd.Categorical(
        ["010", "NA", None, '-/- "é", x'] * 75, ["NA", "010", '-/- "é", x']
    )
    adata.obs["passed"] = np.arange(300) % 2 == 0
    adata.obs["dose"] = np.r_[np.nan, np.arange(299) / 4]
    adata.write_h5ad(folder / "counts.h5ad")
    run = cellsne.run(folder / "counts.h5ad", folder / "run", subset="kind=a,b", **SETTINGS)
    return run, adata[adata.obs["kind"] != "c"]


def test_seurat_loads_the_counts_the_columns_and_the_layouts(made, cli, tmp_path):
    need_programs("Rscript")
    pytest.importorskip("rdata")
    (run, adata), saved = made, tmp_path / "object.rds"
    printed = cli("export", run.path, tmp_path / 'for "R"', "--format", "10x").out
    check = """stopifnot(
      is(object, "Seurat"), is.logical(object$passed), sum(is.na(object$dose)) == 1,
      identical(levels(object[["my donor"]][[1]])[1:2], c("NA", "010")),
      identical(as.character(Seurat::Idents(object)), as.character(object$cellsne_cluster)))
    invisible(ggplot2::ggplot_build(Seurat::DimPlot(object, reduction = "tsne")[[1]]))
    saveRDS(object, commandArgs(TRUE)[1])"""
    (tmp_path / "check.R").write_text(f"{printed.splitlines()[-1]}\n{check}\n")
    subprocess.run(["Rscript", tmp_path / "check.R", saved], check=True, timeout=300)

    back, result = read(saved), run.to_anndata()
    assert np.array_equal(back.dense(0), adata.X.toarray())
    assert back.obs().index.tolist() == adata.obs_names.tolist()
    assert back.var().index.tolist() == adata.var_names.tolist()
    for name in ("my donor", "cellsne_cluster", "passed", "dose"):
        assert list(map(str, back.obs()[name])) == list(map(str, result.obs[name]))
    for name in ("tsne", "pca"):
        assert np.array_equal(read(saved, use_rep=name).dense(0), result.obsm[f"X_{name}"])


@pytest.mark.parametrize("scale", [1, 7.37])
def test_scanpy_and_cellsne_read_the_folder(tmp_path, scale):
    scanpy, adata = pytest.importorskip("scanpy"), counts(2100, 300)
    adata.X.data *= scale
    cellsne.run(adata, tmp_path / "run", min_genes=1, until="embed", **SETTINGS)
    folder = cellsne.open(tmp_path / "run").export(tmp_path / "folder", format="10x")
    assert (scanpy.read_10x_mtx(folder).X != adata.X).nnz == 0
    source = read(folder)
    assert np.array_equal(source.dense(1), adata.X[2048:].toarray())
    assert not [note for note in source.notes() if "passed over" in note]


def test_only_an_earlier_export_is_replaced(made, tmp_path):
    run, folder = made[0], tmp_path / "folder"
    run.export(folder, format="10x")
    run.export(folder, format="10x")
    (folder / "analysis.R").write_text("mine")
    for taken in (folder, folder / "analysis.R", run.path):
        with pytest.raises(InputError, match="holds other things"):
            run.export(taken, format="10x")
    assert (folder / "analysis.R").read_text() == "mine"
    with pytest.raises(InputError, match="overwrite the run's input"):
        run.export(run.inputs[0], format="10x")


def test_logged_values_are_not_passed_off_as_counts(tmp_path):
    adata = counts()
    adata.X = adata.X.log1p()
    with pytest.warns(UserWarning, match="logged"):
        run = cellsne.run(adata, tmp_path / "run", until="embed", **SETTINGS)
    with pytest.raises(InputError, match="began from logged values"):
        run.export(tmp_path / "folder", format="10x")
    assert not (tmp_path / "folder").exists()
