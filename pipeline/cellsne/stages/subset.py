"""The subset stage: the cells that --subset chooses, before any filter."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cellsne.core.records import Record
from cellsne.preprocess.conditions import Term, choose_cells
from cellsne.readers.names.cells import CellNames
from cellsne.settings import Settings
from cellsne.settings.inputs import as_tuple
from cellsne.stages import ingest
from cellsne.stages.contract import Context, Results, Stage


class Selection(Record):
    keep: np.ndarray  # for each cell of the input


@dataclass(frozen=True)
class Subset:
    cells: Selection


def _terms(settings: Settings) -> list[Term]:
    return [Term.of(text) for text in as_tuple(settings.subset)]


def _columns(settings: Settings) -> list[str]:
    return list(dict.fromkeys(term.column for term in _terms(settings) if term.column))


def _compute(context: Context) -> Subset:
    # On the driver, since workers need not see the files.
    [block] = context.runner.stream("choose", lambda _: iter([_choose(context).block.load()]))
    return Subset(Selection.of(block))


def _choose(context: Context) -> Selection:
    columns, settings = context.columns, context.settings
    # The input's own columns of samples and barcodes help to find the cells that a file lists.
    obs = context.source.obs().filter(["sample", "barcode"])
    cells = CellNames(obs)
    if columns:
        obs = columns.read("subset", _columns(settings))
    return Selection(keep=choose_cells(as_tuple(settings.subset), obs, cells))


def _sources(settings: Settings) -> dict[str, Any]:
    terms = [
        np.array([repr(term)]) if term.column else [np.array([term.negated]), term.value]
        for term in _terms(settings)
    ]
    return {"subset": terms} if terms else {}


def _methods(run: Results) -> Iterator[str]:
    yield f"A subset of {run[STAGE].cells.keep.sum():,} cells was analysed."


STAGE: Stage[Subset] = Stage(
    name="subset",
    version=1,
    result=Subset,
    compute=_compute,
    reads=(ingest.STAGE,),
    settings=("subset",),
    sources=_sources,
    columns=_columns,
    applies=lambda settings: bool(settings.subset),
    memory=ingest.STAGE.memory,
    methods=_methods,
)
