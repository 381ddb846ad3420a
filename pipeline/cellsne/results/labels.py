"""Reading and storing the names that a user gives to a run's cells."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from cellsne.engine.stored import StoredRun
from cellsne.stages.parts.named_cells import SampleCells, names_of_cells, renamed, samples_in
from cellsne.store.labels import LabelFile
from cellsne.store.manifest import LABELS

_DEPTH_CELLS = 48


def read_labels(
    run: StoredRun, file: str = LABELS, *, cells: pd.Index | None = None
) -> dict[str, str]:
    """The name of each named cell, by the cell's name in the run.

    A caller that holds the names of all the input's cells saves their reading by giving `cells`.
    """
    if not (stored := LabelFile(run.storage, file).read()):
        return {}
    cells = run.source.obs().index if cells is None else cells
    names = names_of_cells(stored, run.source, cells)[0]
    is_named = names.astype(bool)
    return dict(zip(cells.to_numpy()[is_named], names[is_named], strict=True))


def write_labels(
    run: StoredRun,
    labels: Mapping[str, str],
    file: str = LABELS,
    *,
    forget_others: bool = False,
    cells: pd.Index | None = None,
) -> None:
    """Store these in place of all that `read_labels` gave.

    Names of cells that are no longer in the input stay, unless `forget_others` is set.
    """
    target = LabelFile(run.storage, file)
    cells = run.source.obs().index if cells is None else cells
    samples = _with_depths(run, samples_in(run.source, cells))
    target.write(list(renamed([] if forget_others else target.read(), samples, cells, labels)))


def upgrade_labels(run: StoredRun) -> None:
    """Tie names of format 1 to their samples, while the run's input is still theirs."""
    if any(each.sample is None for each in LabelFile(run.storage).read()) and (
        labels := read_labels(run)
    ):
        write_labels(run, labels)


def _with_depths(run: StoredRun, samples: list[SampleCells]) -> list[SampleCells]:
    """Earlier releases recorded none, but for a single sample the filter has measured them."""
    if len(samples) > 1 or samples[0].sample.depths or not (measures := run.kept.cell_measures()):
        return samples
    [own] = samples
    rows = zip(
        own.barcodes[:_DEPTH_CELLS],
        measures["n_genes_by_counts"],
        measures["total_counts"],
        strict=False,
    )
    depths = {barcode: (int(genes), float(total)) for barcode, genes, total in rows if genes}
    return [replace(own, sample=replace(own.sample, depths=depths))]
