"""Principal components of a sparse matrix that is only ever seen in blocks of cells."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cellsne.core.blocks import Runner, Workspace
from cellsne.core.records import OPTIONAL, Record, Rows
from cellsne.core.sparse import Csr, SparseRows
from cellsne.core.stored_names import stored_as
from cellsne.errors import InputError, warn
from cellsne.kernels.preprocess import products
from cellsne.kernels.vector.strips import STRIP
from cellsne.kernels.vector.tiles import aligned_zeros
from cellsne.preprocess.eigen import TOLERANCE, Product, leading_eigenvectors
from cellsne.preprocess.expression import with_values
from cellsne.preprocess.gram import RunningGram
from cellsne.preprocess.regression import Covariates, Effects
from cellsne.preprocess.sums import GeneSums, Sums, add_up, kernel_arrays, shares_of

# Above this many genes the covariance is not formed: each product with it reads the blocks again.
WIDEST_COVARIANCE = 6000
BAND = 48


class Scaling(Record):
    """How each gene is centred and scaled. Its values are clipped at `low` and `high`."""

    mean: np.ndarray
    std: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Gram(Sums):
    triangle: np.ndarray  # the lower half of XᵀX, by rows


class Model(Record):
    loadings: np.ndarray  # (genes, components)
    center: np.ndarray = stored_as("centre")  # of the scores, before they are centred
    variance: np.ndarray
    variance_ratio: np.ndarray
    residual: np.ndarray = OPTIONAL  # only if the eigensolver did not converge


@dataclass(frozen=True)
class Expression:
    """The matrix to decompose: its blocks, and the scaling of its genes, if any."""

    blocks: Sequence[SparseRows]
    cells: int
    genes: int
    scaling: Scaling | None = None
    # What is regressed out, and its effects on the scaled values.
    covariates: Covariates | None = None
    effects: Effects | None = None

    def read(self, index: int) -> Csr:
        return self.scaled(self.blocks[index].to_csr())

    def scaled(self, matrix: Csr) -> Csr:
        """Clipped values of unit variance, shifted to keep the zeros. Centring undoes that."""
        if self.scaling is None:
            return matrix
        low, high, std = (
            of_genes[matrix.indices]
            for of_genes in (self.scaling.low, self.scaling.high, self.scaling.std)
        )
        return with_values(matrix, (np.clip(matrix.data, low, high) - np.clip(0, low, high)) / std)


def fit_scaling(runner: Runner, expression: Expression, limit: float) -> Scaling:
    """The `scaling` that gives each gene unit variance, clipped at `limit` standard deviations."""
    shares = shares_of(len(expression.blocks))
    parts = runner.map("moments", _moments, len(shares), expression, shares)
    return runner.once("scaling", _scaling, parts, expression, limit)


def with_effects(runner: Runner, expression: Expression, step: str) -> Expression:
    """The expression with the effects of its covariates fitted, if it has any."""
    if expression.covariates is None:
        return expression
    shares = shares_of(len(expression.blocks))
    parts = runner.map(f"{step}-sums", _cross_products, len(shares), expression, shares)
    return replace(expression, effects=runner.once(step, _effects, parts, expression.cells))


def _cross_products(task: int, expression: Expression, shares: list[range]) -> Sums:
    covariates, genes = expression.covariates, expression.genes
    assert covariates is not None
    terms = (expression.read(i).to_scipy(genes).T @ covariates.of_block(i) for i in shares[task])
    return Sums(sums=add_up(terms).T)


def _effects(parts: Sequence[Sums], cells: int) -> Effects:
    return Effects(slopes=add_up(part.sums for part in parts) / (cells - 1))


def _unexplained(variances: np.ndarray, expression: Expression) -> np.ndarray:
    if expression.effects is None:
        return variances
    left = variances - np.square(expression.effects.slopes).sum(axis=0)
    return np.where(left > 1e-9 * variances, left, 0)


def fit_components(runner: Runner, expression: Expression, count: int) -> Model:
    # Each task stores half a covariance matrix: 8 tasks for 100,000 cells, 250 for 100 million.
    shares = shares_of(len(expression.blocks), math.ceil(math.sqrt(expression.cells) / 40))
    task = _gram if expression.genes <= WIDEST_COVARIANCE else _moments
    parts = runner.map("covariance", task, len(shares), expression, shares)
    model = runner.run_exclusive("components", _components, parts, expression, count)
    with suppress(KeyError):
        warn(
            f"The PCA did not converge: its largest relative residual is {model.residual[0]:.1g}. "
            "The last components have almost equal variances, so lower --n-pcs."
        )
    return model


def project(runner: Runner, expression: Expression, model: Model) -> Sequence[Rows]:
    return runner.map("scores", _scores, len(expression.blocks), expression, model)


def scores(matrix: Csr, model: Model) -> np.ndarray:
    """The components of a block of values, already scaled if the model's were."""
    loadings, center, cells = model.loadings, model.center, len(matrix.indptr) - 1
    out = np.empty((cells, len(center)), np.float32)
    for first in range(0, len(center), STRIP):
        own, width = slice(first, first + STRIP), min(STRIP, len(center) - first)
        strip, sums = (aligned_zeros((rows, STRIP), float) for rows in (len(loadings), cells))
        strip[:, :width], sums[:, :width] = loadings[:, own], -center[own]
        products.add_product(*kernel_arrays(matrix), strip, sums)
        out[:, own] = sums[:, :width]
    return out


def _scores(index: int, expression: Expression, model: Model) -> Rows:
    x = scores(expression.read(index), model)
    if expression.covariates is not None and expression.effects is not None:
        x -= expression.covariates.of_block(index) @ (expression.effects.slopes @ model.loadings)
    return Rows(x=x)


def _moments(task: int, expression: Expression, shares: list[range]) -> Sums:
    sums = GeneSums.zeros(1, expression.genes)
    for index in shares[task]:
        sums.add(expression.read(index))
    return Sums(sums=sums.table[0])


def _scaling(parts: Sequence[Sums], expression: Expression, limit: float) -> Scaling:
    mean, variance = GeneSums(add_up(part.sums for part in parts)).moments(expression.cells)
    variance = _unexplained(variance, expression)
    std = np.where(variance > 0, np.sqrt(variance), 1)
    return Scaling(mean=mean, std=std, low=mean - limit * std, high=mean + limit * std)


def _gram(task: int, expression: Expression, shares: list[range]) -> Gram:
    genes = expression.genes
    sums = GeneSums.zeros(1, genes)
    gram = RunningGram(genes)
    for index in shares[task]:
        matrix = expression.read(index)
        sums.add(matrix)
        gram.add(matrix)
    return Gram(sums=sums.table[0], triangle=gram.triangle())


def _components(
    workspace: Workspace, parts: Sequence[Gram], expression: Expression, count: int
) -> Model:
    mean, variances = GeneSums(add_up(part.sums for part in parts)).moments(expression.cells)
    variances = _unexplained(variances, expression)
    if not variances.any():
        raise identical_cells(expression.cells)
    with ThreadPoolExecutor(workspace.threads) as pool:
        if expression.genes <= WIDEST_COVARIANCE:
            covariance = _covariance(parts, mean, expression.cells)
            times = _held_product(covariance, pool, workspace.threads)
        else:
            times = _streamed_product(expression, mean)
        if expression.effects is not None:
            times = _less_effects(times, expression.effects.slopes)
        variance, vectors, residual = leading_eigenvectors(times, expression.genes, count)
    loadings = vectors.astype(np.float32)
    return Model(
        loadings=loadings,
        center=mean @ loadings,
        variance=variance,
        variance_ratio=variance / variances.sum(),
        residual=np.array([residual]) if residual > TOLERANCE else OPTIONAL,
    )


def _less_effects(times: Product, slopes: np.ndarray) -> Product:
    return lambda rows: times(rows) - rows @ slopes.T @ slopes


def _covariance(parts: Sequence[Gram], mean: np.ndarray, cells: int) -> np.ndarray:
    covariance = np.empty((len(mean), len(mean)))
    products.unpack_covariance(add_up(part.triangle for part in parts), mean, cells, covariance)
    return covariance


def _held_product(covariance: np.ndarray, pool: ThreadPoolExecutor, threads: int) -> Product:
    # BLAS multiplies narrow bands in place, where it would first copy the whole matrix.
    bands = np.array_split(covariance, -(-len(covariance) // BAND))

    def times(rows: np.ndarray) -> np.ndarray:
        # Unlike `@`, `dot` releases the GIL for a small product.
        columns = np.ascontiguousarray(rows.T)
        shares = pool.map(
            lambda share: [np.dot(bands[i], columns) for i in share], shares_of(len(bands), threads)
        )
        return np.concatenate([product for share in shares for product in share]).T

    return times


def _streamed_product(expression: Expression, mean: np.ndarray) -> Product:
    def times(rows: np.ndarray) -> np.ndarray:
        total = -expression.cells * np.outer(mean, rows @ mean)
        for index in range(len(expression.blocks)):
            matrix = expression.read(index).to_scipy(expression.genes)
            total += matrix.T @ (matrix @ rows.T)
        return total.T / (expression.cells - 1)

    return times


def identical_cells(cells: int) -> InputError:
    return InputError(
        f"All {cells:,} kept cells are identical once normalised, so there is nothing to map.",
        "Check that the input holds the intended matrix; `cellsne inspect` shows what is in it.",
    )
