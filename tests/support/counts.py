"""The stages up to the representation, run in memory, and small inputs for them."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from cellsne.core.blocks import InMemory
from cellsne.core.records import join
from cellsne.settings import Settings
from cellsne.stages import filter, harmony, ingest, normalize, pca
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Context, Results


def preprocess(data, until="harmony", **given):
    settings, finished = Settings(**given), {}
    inputs = (data if isinstance(data, AnnData) else str(data),)
    runner = InMemory(given.get("threads", 1))
    for stage in (ingest.STAGE, filter.STAGE, normalize.STAGE, pca.STAGE, harmony.STAGE):
        if stage.applies(settings):
            declared = tuple(stage.columns(settings))
            columns = Columns(Results(settings, finished), declared) if declared else None
            with TemporaryDirectory() as scratch:
                context = Context(settings, finished, runner, columns, inputs, Path(scratch))
                finished[stage.name] = stage.compute(context)
        if stage.name == until:
            break
    return Results(settings, finished)


def scores(run):
    return join(run.representation).x


def as_anndata(matrix, **obs):
    cells, genes = matrix.shape
    return AnnData(
        matrix,
        obs=pd.DataFrame(obs, index=[f"cell{i}" for i in range(cells)]),
        var=pd.DataFrame(index=[f"gene{i}" for i in range(genes)]),
    )


def counts(cells=300, genes=600, seed=0):
    """Three kinds of cell, each with well over 200 genes."""
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(0, 1, genes) * rng.lognormal(0, 0.7, (3, genes))
    kinds = np.arange(cells) % 3
    matrix = rng.poisson(rates[kinds] * rng.uniform(0.7, 1.5, (cells, 1))).astype(np.float32)
    return as_anndata(sparse.csr_matrix(matrix), kind=pd.Categorical.from_codes(kinds, list("abc")))


def correlations(ours, theirs, count=10):
    return np.array([np.corrcoef(ours[:, i], theirs[:, i])[0, 1] for i in range(count)])
