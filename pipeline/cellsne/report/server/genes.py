"""A served run's genes, from the copy of its counts that goes gene by gene."""

import logging
import tempfile
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cellsne.analysis.by_gene import ByGene
from cellsne.analysis.markers import RankTest
from cellsne.core.machine import usable_cores
from cellsne.engine.driver import driving
from cellsne.engine.observer import Observer
from cellsne.engine.runner import StageRunner
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.execution.executor import Threads
from cellsne.report.columns import gene_levels
from cellsne.report.markers import gene_rows
from cellsne.stages import by_gene, normalize
from cellsne.store.storage import Storage

# What a long job sends: {"message", "share"} for each step, and then {"result"}.
Job = Generator[dict[str, Any], None, None]

FEWEST_CELLS = 3


@dataclass(frozen=True)
class Genes:
    run: StoredRun
    matrix: ByGene
    # A mask of the input's genes, if the matrix lacks the others; and why it does.
    held: np.ndarray | None = None
    note: str = ""

    def levels(self, gene: int, places: np.ndarray) -> bytes:
        """The offset and the unit, and a byte for each cell. `places` gives each its turn."""
        if self.held is not None and not self.held[gene]:
            raise InputError(self.note)
        cells, values, ties = self.matrix.gene(gene)
        levels, offset, unit = gene_levels(np.append(values, np.float32(0)))
        shown = np.full(len(places), levels[-1])
        shown[places[cells]] = np.repeat(levels[:-1], ties)
        return np.array([offset, unit], "<f4").tobytes() + shown.tobytes()

    def compare(self, cells: np.ndarray, others: np.ndarray) -> Job:
        """The top genes of one mask of cells against another, by the markers' own test."""
        sizes = np.array([cells.sum(), others.sum()])
        if sizes.min() < FEWEST_CELLS:
            raise InputError(f"A comparison needs {FEWEST_CELLS} cells or more on each side.")
        if (cells & others).any():
            raise InputError("The two sets of cells overlap.")
        return self._compare(cells.view(np.uint8) + 2 * others.view(np.uint8), sizes)

    def _compare(self, sides: np.ndarray, sizes: np.ndarray) -> Job:
        sums = []
        for of_band in self.matrix.rank_sums(sides, self.run.settings.threads):
            sums.append(of_band)
            yield {"message": "", "share": len(sums) / len(self.matrix.bands)}
        test = RankTest(np.concatenate(sums, axis=1), sizes, self.run[normalize.STAGE].transform)
        yield {"result": {"rows": gene_rows(test, 0), "note": self.note}}


def open_genes(run: StoredRun, may_store: bool, scratch: Path, observer: Observer) -> Genes | None:
    """Makes the copy if the run has none: in the run if it may, and otherwise under `scratch`."""
    stage = by_gene.STAGE
    if not stage.applies(run.settings):
        return None
    if stage in run:
        return Genes(run, run[stage])
    make, held, note = by_gene.of_input, None, ""
    try:
        if run.source.original is not None:
            run.check_input()
    except InputError as error:
        make, held = by_gene.of_variable_genes, run[normalize.STAGE].gene_mask(run.kept)
        note = (
            f"Only the {held.sum():,} variable genes are at hand, as the input is gone or changed."
        )
        warn(f"{error.cause} {note}")
    log = logging.getLogger("cellsne")
    if may_store and held is None:
        log.info("making a copy of the counts by gene; this is done once for a run")
        with driving(run.storage, run.settings, observer) as driver:
            return Genes(run, driver.add(run, stage)[stage])
    log.info(f"making a copy of the counts by gene in {scratch}, until the end; TMPDIR moves it")
    storage = Storage(tempfile.mkdtemp(dir=scratch))
    threads = Threads(run.settings.threads or usable_cores())
    observer.started(stage.name)
    runner = StageRunner(storage, stage.name, threads, observer.advanced)
    matrix = make(runner, run)
    for step in runner.steps.keys() - {"bands"}:
        storage.remove(f"{stage.name}/{step}")
    return Genes(run, matrix, held, note)
