"""The pipeline's PCA, of a matrix of an AnnData."""

import numpy as np

from cellsne.core.blocks import InMemory
from cellsne.core.records import join
from cellsne.core.sparse import SparseRows
from cellsne.execution.executor import single_threaded_blas
from cellsne.preprocess.components import Expression, Model, fit_components, project
from cellsne.preprocess.expression import to_sparse_rows
from cellsne.scverse.matrix import Matrix


def principal_components(
    matrix: Matrix, genes: np.ndarray, count: int, threads: int
) -> tuple[np.ndarray, Model]:
    """The cells' scores, and the model. The matrix is read once, and the masked genes are held."""
    width = int(genes.sum())

    def chosen(index: int) -> SparseRows:
        rows = matrix.block(index, genes)
        if genes.all():
            return SparseRows(**rows._asdict())
        # The selection lies in an array as large as the whole block, which must not be held.
        return to_sparse_rows(rows._replace(data=rows.data.copy()), width)

    expression, runner = Expression(matrix.map(chosen), matrix.cells, width), InMemory(threads)
    with single_threaded_blas():
        model = fit_components(runner, expression, count)
    return join(project(runner, expression, model)).x, model
