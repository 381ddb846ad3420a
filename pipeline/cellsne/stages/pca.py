"""The pca stage: principal components of the chosen genes, or the input's own representation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellsne.cluster.budget import MemoryEstimate
from cellsne.errors import InputError, warn
from cellsne.preprocess.components import (
    WIDEST_COVARIANCE,
    Expression,
    Model,
    Scaling,
    fit_components,
    fit_scaling,
    project,
    scores,
)
from cellsne.readers.source import Source
from cellsne.readers.sparse import Csr
from cellsne.records import Rows
from cellsne.settings import Settings
from cellsne.stages import filter, normalize
from cellsne.stages.contract import Context, Results, Size, Stage

USUAL_COMPONENTS = 50


@dataclass(frozen=True)
class Components:
    # For each block of the input, its kept cells.
    representation: Sequence[Rows]
    dims: int
    # A stored representation has neither.
    model: Model | None = None
    scaling: Scaling | None = None


def _compute(context: Context) -> Components:
    runner, settings = context.runner, context.settings
    filtered, normalized = context[filter.STAGE], context[normalize.STAGE]
    if normalized.matrix is None:
        source = context["ingest"]
        dims = settings.n_pcs or source.shape[1]
        if dims > source.shape[1]:
            raise InputError(
                f"--n-pcs is {dims}, but {settings.use_rep} has {source.shape[1]} dimensions.",
                "Lower --n-pcs, or leave it out to use them all.",
            )
        return Components(runner.map("scores", _stored, source.n_blocks, source, dims), dims)

    dims = component_count(settings.n_pcs, filtered.cells, normalized.genes)
    expression = Expression(normalized.matrix, filtered.cells, normalized.genes)
    if settings.scale:
        scaling = fit_scaling(runner, expression, settings.scale_max)
        expression = Expression(normalized.matrix, filtered.cells, normalized.genes, scaling)
    model = fit_components(runner, expression, dims)
    return Components(project(runner, expression, model), dims, model, expression.scaling)


def component_count(asked: int | None, cells: int, genes: int) -> int:
    most = min(cells - 1, genes)
    if asked is None and cells - 1 < min(USUAL_COMPONENTS, genes):
        warn(
            f"{cells} cells have only {most} of the usual {USUAL_COMPONENTS} principal components."
        )
    if asked is not None and asked > most:
        raise InputError(
            f"--n-pcs is {asked}, but {cells:,} cells and {genes:,} genes have at most {most:,} "
            "principal components.",
            "Lower --n-pcs, or leave it out.",
        )
    return asked or min(USUAL_COMPONENTS, most)


def _stored(index: int, source: Source, dims: int) -> Rows:
    return Rows(x=np.ascontiguousarray(source.dense(index)[:, :dims]))


def project_counts(run: Results, counts: Csr, genes: np.ndarray) -> tuple[np.ndarray, Csr]:
    """The run's components, before any Harmony, of new cells, and the values that they are of.

    `genes` gives each column of `counts` its place among the genes of the run's input, or -1.
    A gene without a column counts as zero. A cell of the run gets its own scores, to the bit.
    """
    from scipy import sparse

    filtered, normalized, components = run[filter.STAGE], run[normalize.STAGE], run[STAGE]
    assert normalized.matrix is not None
    assert components.model is not None
    known = np.flatnonzero(genes >= 0)
    ones = np.ones(len(known), np.float32)
    moves = sparse.csr_array((ones, (known, genes[known])), (len(genes), filtered.input_genes))
    aligned = (counts.to_scipy(len(genes)) @ moves).sorted_indices()
    values = normalized.transform.apply(
        Csr.of(aligned),
        np.ones(aligned.shape[0], bool),
        normalized.gene_mask(filtered),
        filtered.gene_mask(),
    )
    expression = Expression(normalized.matrix, filtered.cells, normalized.genes, components.scaling)
    scaled = expression.scaled(values)
    return scores(scaled, components.model), scaled


def _ignores(settings: Settings) -> tuple[str, ...]:
    return ("scale", "scale_max") if settings.use_rep else () if settings.scale else ("scale_max",)


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    chosen = 0 if settings.use_rep else min(settings.n_genes, size.genes, WIDEST_COVARIANCE)
    return MemoryEstimate(24 * chosen**2, 12 * chosen**2 + 12 * size.block_nonzeros)


STAGE = Stage(
    name="pca",
    version=1,
    result=Components,
    compute=_compute,
    reads=(normalize.STAGE,),
    settings=("scale", "scale_max", "n_pcs"),
    ignores=_ignores,
    reads_input=True,
    memory=_memory,
)
