"""The input as the stages see it: clean blocks of cells, cut the same way for every format."""

import logging
from bisect import bisect
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, groupby
from typing import Any, Literal

import numpy as np
import pandas as pd

from cellsne.core import frames
from cellsne.core.records import OPTIONAL, Record
from cellsne.core.sparse import Csr, stack
from cellsne.core.stored_names import stored_as
from cellsne.errors import InputError, warn
from cellsne.kernels.readers.deltas import Deltas
from cellsne.readers.dataset import clean_rows, said_once
from cellsne.readers.matrices.containers import StoredMatrix
from cellsne.readers.matrices.delta_rows import DeltaRows, decode
from cellsne.readers.matrices.sparse import move_columns
from cellsne.readers.names.mitochondria import mitochondrial

Values = Literal["counts", "fractional", "logged", "scaled", "representation"]
# The kinds of values that may be negative.
SIGNED = ("scaled", "representation")
PART_BLOCK_CELLS = 8192


def cells_per_block(n_cells: int) -> int:
    """Small blocks keep a few cores busy; larger ones keep the files of a large run few."""
    return 2048 if n_cells <= 2**18 else 4096 if n_cells <= 2**21 else 8192


def spans(n_cells: int) -> list[tuple[int, int]]:
    size = cells_per_block(n_cells)
    return [(start, min(start + size, n_cells)) for start in range(0, n_cells, size)]


@dataclass(frozen=True)
class Part:
    """One sample's cells by its own genes, as its task stored them."""

    shape: tuple[int, int]
    # The first is the sample's description, and each other has `PART_BLOCK_CELLS` cells.
    blocks: Sequence[DeltaRows]
    # A hash of its list of genes.
    genes: str
    # A hash of all that it was made from.
    key: str = ""

    def rows(self, start: int, stop: int) -> Csr:
        return decode(self.spans(start, stop))

    def spans(self, start: int, stop: int) -> list[Deltas]:
        firsts = range(start - start % PART_BLOCK_CELLS, stop, PART_BLOCK_CELLS)
        return [
            self.blocks[first // PART_BLOCK_CELLS + 1].span(max(start - first, 0), stop - first)
            for first in firsts
        ]


@dataclass(frozen=True)
class InputSample:
    """A file's worth of consecutive cells of the input."""

    name: str
    cells: int
    # What joining samples has added to each of its barcodes.
    suffix: str = ""
    # For a few barcodes, the cell's non-zeros and their sum, by which the sample is known again.
    depths: Mapping[str, Sequence[float]] = field(default_factory=dict)
    # The limits on cells that its row of a sample sheet gives.
    limits: Mapping[str, float] = field(default_factory=dict)


class Description(Record):
    """Its block also holds the frames "obs" and "var".

    If the genes of a `Part` are not those of "var", "genes-HASH" has their places there.
    """

    facts: np.ndarray  # JSON
    # For each column of the input, its place among the genes, or -1.
    destination: np.ndarray
    annotation_notes: np.ndarray = stored_as("asides", default=OPTIONAL)  # JSON
    colors: np.ndarray = OPTIONAL  # JSON
    samples: np.ndarray = OPTIONAL  # JSON: each `InputSample`


@dataclass(frozen=True)
class Source:
    """Small and free of handles, so that it can be an argument of any task.

    Cells come from `original`, from `parts`, or from `copies`, whose last `n_blocks` are theirs.
    """

    shape: tuple[int, int]
    values: Values
    description: Description
    copies: Sequence[DeltaRows] = ()
    original: StoredMatrix | None = None
    # Whether mitochondrial genes are told by their prefix alone, as release 0.2 told them.
    mitochondria_by_prefix: bool = stored_as("is_literal", default=True)
    parts: Sequence[Part] = ()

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
        if self.parts:
            return self._read_parts(*self.span(index))
        return self.copies[len(self.copies) - self.n_blocks + index].to_csr()

    def _read_original(self, matrix: StoredMatrix, index: int) -> Csr:
        name, signed = matrix.file.name, self.values in SIGNED
        rows = clean_rows(name, matrix, *self.span(index), lambda: self.obs().index, signed)
        if matrix.shape == self.shape:
            return rows
        return move_columns(rows, self.description.destination, self.shape[1])

    def _read_parts(self, start: int, stop: int) -> Csr:
        wanted = []
        for number in range(bisect(self._firsts, start) - 1, bisect(self._firsts, stop - 1)):
            part, first = self.parts[number], self._firsts[number]
            if part.shape[0]:
                spans = part.spans(max(start - first, 0), min(stop - first, part.shape[0]))
                wanted += [(part.genes, span) for span in spans]
        pieces = []
        for genes, alike in groupby(wanted, key=lambda each: each[0]):
            rows = decode([span for _, span in alike])
            with suppress(KeyError):
                rows = move_columns(rows, self.description.block[f"genes-{genes}"], self.shape[1])
            pieces.append(rows)
        return stack(pieces).widened()

    @cached_property
    def _firsts(self) -> list[int]:
        return list(accumulate((part.shape[0] for part in self.parts), initial=0))

    def samples(self) -> list[InputSample]:
        """Empty for an input that was read by a release before 0.4."""
        with suppress(KeyError):
            return [InputSample(**each) for each in frames.unpack_json(self.description.samples)]
        return []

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
        return mitochondrial(self.var(), by_prefix_only=self.mitochondria_by_prefix)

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
        return facts | {kind: said_once(facts[kind]) for kind in ("notes", "warnings")}


def announce(facts: Mapping[str, Any]) -> None:
    for note in facts["notes"]:
        logging.getLogger("cellsne").info(note)
    for warning in facts["warnings"]:
        warn(warning)
