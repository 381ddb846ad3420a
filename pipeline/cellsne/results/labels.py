"""Reading and storing the names that a user gives to a run's cells."""

from collections.abc import Mapping

from cellsne.engine.stored import StoredRun
from cellsne.store.labels import LabelFile


def read_labels(run: StoredRun) -> dict[str, str]:
    """The name of each named cell, by the cell's name in the run."""
    return LabelFile(run.storage).read()


def write_labels(run: StoredRun, labels: Mapping[str, str]) -> None:
    """Store these in place of all that `read_labels` gave."""
    LabelFile(run.storage).write(labels)
