"""The pca stage: principal components of the chosen genes, or the input's own representation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cellsne.analysis.scanpy_entries import pca_entries
from cellsne.core.records import Rows
from cellsne.core.sparse import Csr
from cellsne.errors import InputError, warn
from cellsne.execution.budget import MemoryEstimate
from cellsne.preprocess.components import (
    WIDEST_COVARIANCE,
    Expression,
    Model,
    Scaling,
    fit_components,
    fit_scaling,
    project,
    scores,
    with_effects,
)
from cellsne.preprocess.regression import Covariates, whitened
from cellsne.readers.source import Source
from cellsne.settings import Settings
from cellsne.stages import filter, normalize
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.published import Entries, Wanted, Work, read_ahead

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
    filtered, normalized = context.kept, context[normalize.STAGE]
    if normalized.matrix is None:
        source = context.source
        dims = settings.n_pcs or source.shape[1]
        if dims > source.shape[1]:
            raise InputError(
                f"--n-pcs is {dims}, but {settings.use_rep} has {source.shape[1]} dimensions.",
                "Lower --n-pcs, or leave it out to use them all.",
            )
        return Components(
            runner.map("scores", _stored, source.n_blocks, source, filtered, dims), dims
        )

    dims = component_count(settings.n_pcs, filtered.cells, normalized.genes)
    expression = Expression(normalized.matrix, filtered.cells, normalized.genes)
    if names := settings.regress_out:
        given = names, context.columns, context.source, filtered
        expression = replace(expression, covariates=runner.once("covariates", _covariates, *given))
    expression = with_effects(runner, expression, "effects")
    if settings.is_scaled:
        scaling = fit_scaling(runner, expression, settings.scale_max)
        expression = with_effects(runner, replace(expression, scaling=scaling), "scaled-effects")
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


def _stored(index: int, source: Source, filtered: filter.Filtered, dims: int) -> Rows:
    keep = filtered.block_mask(source, index)
    return Rows(x=np.ascontiguousarray(source.dense(index)[keep, :dims]))


def _covariates(
    names: tuple[str, ...], columns: Columns | None, source: Source, filtered: filter.Filtered
) -> Covariates:
    table = columns.read("regress_out", columns.declared) if columns else source.obs()[[]]
    measures, keep = filtered.cell_measures(), filtered.cell_mask()
    table = table.assign(**measures, n_genes=measures["n_genes_by_counts"])
    ends = [source.span(index)[1] - 1 for index in range(source.n_blocks)]
    return Covariates(
        basis=whitened(table.loc[keep, list(dict.fromkeys(names))]),
        offsets=np.append(0, np.cumsum(keep)[ends]),
    )


def project_counts(run: Results, counts: Csr, genes: np.ndarray) -> tuple[np.ndarray, Csr]:
    """The run's components, before any Harmony, of new cells, and the values that they are of.

    `genes` gives each column of `counts` its place among the genes of the run's input, or -1.
    A gene without a column counts as zero. A cell of the run gets its own scores, to the bit.
    """
    from scipy import sparse

    if run.settings.regress_out:
        raise InputError(
            "New cells cannot be placed on a map that was made with --regress-out.",
            "Map the old and the new cells together, or make the reference without it.",
        )
    filtered, normalized, components = run.kept, run[normalize.STAGE], run[STAGE]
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


def _ignores(settings: Settings) -> Iterator[str]:
    if settings.use_rep or not settings.is_scaled:
        yield "scale_max"
    if settings.use_rep or not (settings.scale or settings.batch_key):
        yield "scale"


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    chosen = 0 if settings.use_rep else min(settings.n_genes, size.genes, WIDEST_COVARIANCE)
    return MemoryEstimate(24 * chosen**2, 12 * chosen**2 + 12 * size.block_nonzeros)


def obsm_key(settings: Settings) -> str:
    use_rep = settings.use_rep
    return "X_pca" if use_rep is None else "X_input" if use_rep == "X" else use_rep


def _entries(run: Results, wanted: Wanted) -> Entries:
    components = run[STAGE]
    obsm = {obsm_key(run.settings): read_ahead(components.representation, run.settings.threads)}
    if components.model is None:
        return Entries(obsm=obsm)
    loadings, entry = pca_entries(components.model, run[normalize.STAGE].gene_mask(run.kept))
    return Entries(obsm=obsm, varm={"PCs": loadings}, uns={"pca": entry})


def _methods(run: Results) -> Iterator[str]:
    settings, normalized, dims = run.settings, run[normalize.STAGE], run[STAGE].dims
    if normalized.matrix is None:
        cells = run.kept.cells
        yield f'The {cells:,} cells were given by {dims} dimensions of "{settings.use_rep}".'
        return
    if settings.regress_out:
        yield f"The linear effects of {normalize.quoted(settings.regress_out)} were regressed out."
    if normalized.method == "all":
        genes = f"All {normalized.genes:,} genes"
    elif normalized.method == "list":
        genes = f"The {normalized.genes:,} genes of a given list"
    else:
        within = f" within each {normalize.quoted(settings.batch_key)}" * bool(settings.batch_key)
        genes = f"The {normalized.genes:,} most variable genes ({normalized.method} method{within})"
    scaled = (
        f"scaled to unit variance, clipped at {settings.scale_max:g}, and " * settings.is_scaled
    )
    yield f"{genes} were {scaled}reduced to {dims} principal components."


def _work(size: Size, settings: Settings) -> Work:
    stored = 4 * size.cells * size.dims(settings)
    if settings.use_rep:
        return Work(1e-8 * size.entries, 0.1, 0.05, stored)
    return Work(8e-8 * size.chosen_entries(settings), 0.3, 0.07, stored)


STAGE: Stage[Components] = Stage(
    name="pca",
    version=1,
    result=Components,
    compute=_compute,
    reads=(normalize.STAGE,),
    settings=("scale", "scale_max", "n_pcs", "regress_out"),
    columns=lambda settings: [
        n for n in dict.fromkeys(settings.regress_out) if n not in filter.QUALITY_COLUMNS
    ],
    ignores=_ignores,
    reads_input=True,
    memory=_memory,
    role="representation",
    entries=_entries,
    methods=_methods,
    chosen=lambda run: {"n_pcs": run[STAGE].dims, "scale": run[STAGE].scaling is not None},
    work=_work,
)
