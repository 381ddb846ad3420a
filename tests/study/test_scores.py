import numpy as np
import pytest

import cellsne
from cellsne.analysis.known_genes import CELL_CYCLE
from cellsne.stages.columns import result_obs
from tests.support.counts import counts


def cycling():
    adata = counts(240, 900)
    known = [gene.title() for genes in CELL_CYCLE.values() for gene in genes[:15]]
    adata.var_names = [*known, *adata.var_names[len(known) :]]
    return adata


@pytest.mark.second_set
def test_scores_and_phases_are_scanpys_and_can_be_regressed_out(tmp_path):
    sc = pytest.importorskip("scanpy")
    adata, sets = cycling(), tmp_path / "sets.gmt"
    sets.write_text("listed\t\tgene100\tgene101\tgene102\nabsent\t\tnone\n")
    terms = ["cell_cycle", "typed=gene200,GENE201", sets]
    given = {"score": terms, "regress_out": "S_score", "subset": "kind!=c", "min_cells": 0}
    with pytest.warns(cellsne.CellsneWarning, match="no gene of absent"):
        cellsne.run(adata, tmp_path / "run", until="pca", **given)
    sets.unlink()
    run = cellsne.open(tmp_path / "run")
    obs = result_obs(run)
    adata = adata[obs.index].copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    names = list(adata.var_names)
    sc.tl.score_genes_cell_cycle(adata, s_genes=names[:15], g2m_genes=names[15:30])
    sc.tl.score_genes(adata, names[100:103], score_name="listed")
    sc.tl.score_genes(adata, names[200:202], score_name="typed")
    columns = ["S_score", "G2M_score", "listed", "typed"]
    np.testing.assert_allclose(obs[columns], adata.obs[columns], atol=1e-5)
    assert obs["phase"].tolist() == adata.obs["phase"].tolist()
    components = np.concatenate([block.x for block in run.representation])
    assert np.abs(np.corrcoef(obs["S_score"], components.T)[0, 1:]).max() < 1e-3


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("sets.gmt", "neither a file nor"),
        ("a=", "neither a file nor"),
        ("a=CD3E", "no gene of a"),
        ("cell_cycle", "no gene of S_score"),
        ("total_counts=gene1", "cellsne adds"),
    ],
)
def test_a_score_that_cannot_be_made_is_refused(tmp_path, term, words):
    with pytest.raises(cellsne.InputError, match=words):
        cellsne.run(counts(60), tmp_path, score=term, n_pcs=5)
