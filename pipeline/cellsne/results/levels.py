"""Carrying the finer names of a subset back to the run that its cells came from."""

from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.results.labels import read_labels, write_labels
from cellsne.store.manifest import COARSE_LABELS


def finer_names(run: StoredRun, child: StoredRun) -> dict[str, str]:
    """The names of the child's cells, which must be cells of the run's own input."""
    if child.path == run.path:
        raise InputError("--from is the run itself.", "Give the folder of a subset of it.")
    child.require_complete()
    cells = child.source.obs().index
    is_same_input = child.manifest["fingerprint"] == run.manifest["fingerprint"]
    if not (is_same_input or child.settings.parent == run.path):
        raise InputError(
            f"{child.path} was not made from the cells of {run.path}.",
            "Make a subset with `cellsne run RUN --subset ... --out CHILD`. For names from other "
            "data, use `cellsne suggest --reference`.",
        )
    known = set(cells[child.kept.cell_mask()].intersection(run.source.obs().index))
    if not (names := {cell: name for cell, name in read_labels(child).items() if cell in known}):
        raise InputError(
            f"The cells of {child.path} have no names.",
            "Store them there first, with `cellsne label CHILD FILE`.",
        )
    return names


def keep_coarse_names(run: StoredRun, finer: dict[str, str]) -> None:
    """Remember the present names of the cells that are about to get finer ones.

    A cell keeps the first that it had, so refining twice changes nothing at the coarse level.
    """
    present = read_labels(run)
    coarse = {cell: present[cell] for cell in finer if cell in present}
    if coarse := coarse | read_labels(run, COARSE_LABELS):
        write_labels(run, coarse, COARSE_LABELS)
