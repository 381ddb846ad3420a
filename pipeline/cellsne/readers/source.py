"""The input as the stages see it: clean blocks of cells, cut the same way for every format."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from cellsne.core import frames
from cellsne.core.records import OPTIONAL, Record
from cellsne.core.sparse import Csr, SparseRows
from cellsne.core.stored_names import stored_as
from cellsne.errors import InputError, warn
from cellsne.readers.dataset import clean_rows
from cellsne.readers.matrices.containers import StoredMatrix
from cellsne.readers.matrices.sparse import move_columns
from cellsne.readers.names.mitochondria import mitochondrial

Values = Literal["counts", "fractional", "logged", "scaled", "representation"]
# The kinds of values that may be negative.
SIGNED = ("scaled", "representation")


def cells_per_block(n_cells: int) -> int:
    """Small blocks keep a few cores busy; larger ones keep the files of a large run few."""
    return 2048 if n_cells <= 2**18 else 4096 if n_cells <= 2**21 else 8192


def spans(n_cells: int) -> list[tuple[int, int]]:
    size = cells_per_block(n_cells)
    return [(start, min(start + size, n_cells)) for start in range(0, n_cells, size)]


class Description(Record):
    """Its block also holds the frames "obs" and "var"."""

    facts: np.ndarray  # JSON
    # For each column of the input, its place among the genes, or -1.
    destination: np.ndarray
    annotation_notes: np.ndarray = stored_as("asides", default=OPTIONAL)  # JSON
    colors: np.ndarray = OPTIONAL  # JSON


@dataclass(frozen=True)
class Source:
    """Small and free of handles, so that it can be an argument of any task.

    Cells come from `copies`, the last `n_blocks` of which are theirs, or else from `original`.
    """

    shape: tuple[int, int]
    values: Values
    description: Description
    copies: Sequence[SparseRows] = ()
    original: StoredMatrix | None = None
    # Whether it was read with --reading literal, as every run was before that setting.
    is_literal: bool = True

    @property
    def n_blocks(self) -> int:
        return -(-self.shape[0] // cells_per_block(self.shape[0]))

    def span(self, index: int) -> tuple[int, int]:
        size = cells_per_block(self.shape[0])
        return index * size, min((index + 1) * size, self.shape[0])

    def block(self, index: int) -> Csr:
        """Sorted and finite, with no repeats or zeros. Callers must not write to it."""
        if self.original is not None:
            return self._read_original(self.original, index)
        return self.copies[len(self.copies) - self.n_blocks + index].to_csr()

    def _read_original(self, matrix: StoredMatrix, index: int) -> Csr:
        name, signed = matrix.file.name, self.values in SIGNED
        rows = clean_rows(name, matrix, *self.span(index), lambda: self.obs().index, signed)
        if matrix.shape == self.shape:
            return rows
        return move_columns(rows, self.description.destination, self.shape[1])

    def dense(self, index: int) -> np.ndarray:
        return self.block(index).to_scipy(self.shape[1]).toarray()

    def obs(self) -> pd.DataFrame:
        return frames.unpack(self.description.block, "obs")

    def var(self) -> pd.DataFrame:
        return frames.unpack(self.description.block, "var")

    def colors(self) -> dict[str, dict[str, str]]:
        """Those that the input gave to the groups of its columns."""
        with suppress(KeyError):
            return frames.unpack_json(self.description.colors)
        return {}

    def log_base(self) -> float | None:
        """The base of logged values. None stands for e."""
        return frames.unpack_json(self.description.facts).get("log_base")

    def is_cytometry(self) -> bool:
        return frames.unpack_json(self.description.facts).get("is_cytometry", False)

    def mitochondrial(self) -> np.ndarray:
        return mitochondrial(self.var(), by_prefix_only=self.is_literal)

    def not_counts(self) -> InputError:
        """What is the matter with logged or scaled values, and where the counts may be."""
        return InputError(*frames.unpack_json(self.description.facts)["not_counts"])

    def notes(self) -> list[str]:
        """What was chosen, dropped or moved, and what looked odd, when the input was read."""
        facts = self._remarks()
        return [*facts["notes"], *facts["warnings"]]

    def announce(self) -> None:
        """Tell the user what was chosen and what looked odd when the input was read."""
        announce(self._remarks())

    def _remarks(self) -> dict[str, Any]:
        facts = frames.unpack_json(self.description.facts)
        with suppress(KeyError):
            facts["notes"] += frames.unpack_json(self.description.annotation_notes)
        return facts


def announce(facts: Mapping[str, Any]) -> None:
    for note in facts["notes"]:
        logging.getLogger("cellsne").info(note)
    for warning in facts["warnings"]:
        warn(warning)
