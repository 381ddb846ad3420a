"""How the input was read."""

from collections.abc import Iterator

from cellsne.core.frames import unpack_json
from cellsne.core.locations import parse
from cellsne.engine.stored import StoredRun
from cellsne.plotting.colorings import Colorings
from cellsne.report import qc
from cellsne.report.parts import Bullets, Section

_VALUES = {
    "counts": "raw counts",
    "fractional": "fractional counts",
    "logged": "values that were already on a log scale",
    "scaled": "values that were already centred or scaled",
    "representation": "coordinates",
}


def section(colorings: Colorings) -> Section:
    run = colorings.run
    notes = _notes(run)
    items = [*_facts(run), *(notes or ["Nothing was dropped or moved, and nothing looked odd."])]
    flag = f"{len(notes)} note{'s' * (len(notes) > 1)} on the input" if notes else ""
    return Section("reading", "How the input was read", [Bullets("", items)], flag=flag)


def _facts(run: StoredRun) -> Iterator[str]:
    (cells, genes), values = run.source.shape, run.source.values
    names = [parse(name).name for name in run.manifest["inputs"]] or ["An AnnData in memory"]
    origin = ", ".join(names) if len(names) < 6 else f"{len(names)} inputs"
    columns = "dimensions" if values == "representation" else "genes"
    yield f"{origin} gave {cells:,} cells and {genes:,} {columns}, read as {_VALUES[values]}."
    if qc.lacks_mitochondria(run):
        yield qc.NO_MITOCHONDRIA
    elif (table := run.kept.gene_table) is not None and table.mt.any():
        yield f"Genes recognised as mitochondrial: {table.mt.sum():,}."


def _notes(run: StoredRun) -> list[str]:
    """Signs of a misread input first; then what was chosen, dropped or moved."""
    notes = [*run.kept.misreading_signs, *run.source.notes()]
    if "metadata" in run:
        facts = unpack_json(run["metadata"].table.facts)
        notes += [*facts["notes"], *facts["warnings"]]
    return list(dict.fromkeys(notes))
