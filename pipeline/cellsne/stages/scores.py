"""The scores stage: a score of each gene set of --score for each kept cell."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cellsne.analysis.gene_scores import CONTROL_SIZE, Weights, control_genes, phases
from cellsne.analysis.known_genes import CELL_CYCLE
from cellsne.core.records import Record, join
from cellsne.errors import InputError, warn
from cellsne.execution.budget import MemoryEstimate
from cellsne.kernels.analysis.group_sums import add_logged_rows
from cellsne.preprocess.expression import Transform
from cellsne.preprocess.named_sets import NamedSets, find_sets, from_terms
from cellsne.preprocess.sums import Sums, add_up, kernel_arrays
from cellsne.readers.dataset import listed
from cellsne.readers.names.gene_names import GeneNames
from cellsne.settings import Settings
from cellsne.settings.celltypes import CYCLE
from cellsne.stages import filter, normalize
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.parts.filtered_counts import FilteredCounts
from cellsne.stages.published import Work

PHASE = "phase"
_SMALL_COUNTS = 24


class ScoreWeights(Record):
    genes: np.ndarray  # a mask of the input's genes that any score reads
    table: np.ndarray  # that of `Weights`, for those genes


class CellScores(Record):
    scores: np.ndarray  # (kept cells, sets)


@dataclass(frozen=True)
class Scores:
    # The number of genes that were found of each set that has any.
    sizes: dict[str, int]
    blocks: Sequence[CellScores]


def _sets(settings: Settings) -> NamedSets:
    given = from_terms(term for term in settings.score if term != CYCLE)
    return given | (CELL_CYCLE if CYCLE in settings.score else {})


def _check(settings: Settings) -> None:
    for name in _sets(settings):
        if name in filter.QUALITY_COLUMNS or name.startswith(("cellsne_", "tsne_")):
            raise InputError(
                f'--score: "{name}" is the name of a column that cellsne adds.', "Choose another."
            )


def _compute(context: Context) -> Scores:
    runner, settings = context.runner, context.settings
    kept, transform = (
        FilteredCounts(context.source, context.kept),
        context[normalize.STAGE].transform,
    )
    sets = _found(settings, GeneNames(context.source.var()))
    controls = dict.fromkeys(sets, CONTROL_SIZE)
    if CYCLE in settings.score:
        # As in `scanpy.tl.score_genes_cell_cycle`.
        controls |= dict.fromkeys(CELL_CYCLE, min(len(sets[name]) for name in CELL_CYCLE))
    shares = len(kept.filtered.shares)
    totals = runner.map("totals", _totals, shares, kept, transform)
    weights = runner.once("weights", _weigh, totals, [*sets.values()], [*controls.values()])
    blocks = runner.map("scores", _score, shares, kept, transform, weights)
    return Scores({name: len(genes) for name, genes in sets.items()}, blocks)


def _found(settings: Settings, genes: GeneNames) -> dict[str, np.ndarray]:
    given = _sets(settings)
    sets, missing = find_sets(given, genes)
    empty = [name for name, places in sets.items() if not len(places)]
    if len(empty) == len(sets) or set(empty) & set(CELL_CYCLE):
        raise InputError(
            f"--score: the input has no gene of {empty[0]} ({listed(given[empty[0]], 3)}).",
            f"Its genes have names like {listed(genes.symbols[:3])}.",
        )
    if empty:
        warn(f"--score: the input has no gene of {listed(empty)}, so there is no such score.")
    of_cycle = {gene for names in CELL_CYCLE.values() for gene in names}
    if missing := [gene for gene in missing if CYCLE not in settings.score or gene not in of_cycle]:
        warn(f"--score: the input lacks {listed(missing)}. The scores use the other genes.")
    if CYCLE in settings.score:
        s, g2m = (len(sets[name]) for name in CELL_CYCLE)
        logging.getLogger("cellsne").info(f"Found {s} genes of the S phase and {g2m} of G2/M.")
    return {name: places for name, places in sets.items() if len(places)}


def _totals(task: int, kept: FilteredCounts, transform: Transform) -> Sums:
    every = np.ones(kept.filtered.input_genes, bool)
    sums = np.zeros(len(every))
    for index in kept.filtered.shares[task]:
        if transform.kind == "log1p":
            # The transformed block is never formed, since only its sums are needed.
            counts, keep = kept.block(index)
            factors = transform.factors(kept.depths(counts)) * keep
            add_logged_rows(*kernel_arrays(counts), factors, np.empty(_SMALL_COUNTS), sums)
        else:
            values = kept.transformed(index, transform, every)
            sums += np.bincount(values.indices, values.data, len(sums))
    return Sums(sums=sums)


def _weigh(parts: Sequence[Sums], sets: list[np.ndarray], sizes: list[int]) -> ScoreWeights:
    totals = add_up(part.sums for part in parts)
    controls = [control_genes(totals, *each) for each in zip(sets, sizes, strict=True)]
    table = Weights.of(sets, controls, len(totals)).table
    used = np.count_nonzero(table, axis=1) > 0
    return ScoreWeights(genes=used, table=table[used])


def _score(
    task: int, kept: FilteredCounts, transform: Transform, stored: ScoreWeights
) -> CellScores:
    genes, weights = stored.genes, Weights(stored.table)
    blocks = (kept.transformed(index, transform, genes) for index in kept.filtered.shares[task])
    return CellScores(scores=np.concatenate(list(map(weights.scores, blocks)), dtype=np.float32))


def _obs(run: Results) -> dict[str, Any]:
    found = run[STAGE]
    columns: dict[str, Any] = dict(zip(found.sizes, join(found.blocks).scores.T, strict=True))
    if CYCLE in run.settings.score:
        columns[PHASE] = phases(*(columns[name] for name in CELL_CYCLE))
    return columns


def _methods(run: Results) -> Iterator[str]:
    yield (
        "Gene sets were scored as by Scanpy's score_genes: their mean value, less that of control "
        "genes of like abundance."
    )
    if CYCLE in run.settings.score:
        yield "Cell-cycle phases were assigned by the S and G2/M genes of Tirosh et al. (2016)."


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    scores = 8 * len(_sets(settings))
    return MemoryEstimate(scores * (size.cells + size.genes), 24 * size.block_nonzeros)


STAGE: Stage[Scores] = Stage(
    name="scores",
    version=1,
    result=Scores,
    compute=_compute,
    summary=lambda scores: [f"scored {listed(scores.sizes)}"],
    reads=(normalize.STAGE,),
    settings=("score",),
    reads_input=True,
    applies=lambda settings: bool(settings.score),
    check=_check,
    memory=_memory,
    obs=_obs,
    obs_names=lambda settings: [*_sets(settings), *[PHASE] * (CYCLE in settings.score)],
    methods=_methods,
    chosen=lambda run: {"score": tuple(run[STAGE].sizes)},
    work=lambda size, settings: Work(1.2e-8 * size.entries, 0.2, 0.05, 8 * size.cells),
)
