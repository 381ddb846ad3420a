"""What every reader is given, and what it gives back."""

import os
import re
import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from cellsne.compat.reading import reading_rules
from cellsne.core.reading_rules import ReadingRules
from cellsne.core.sparse import Csr
from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.io.files import reading
from cellsne.readers.matrices.sparse import Matrix, clean
from cellsne.readers.matrices.spill import Deferred
from cellsne.settings.inputs import InputSettings

_MANY_SAMPLES = 3


@dataclass
class Context:
    """The settings, a folder for temporary files, and what the user should be told."""

    settings: InputSettings
    scratch: Path
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Notes on what release 0.2 did in silence. Stored apart, they leave its arrays as they were.
    annotation_notes: list[str] = field(default_factory=list)

    @property
    def rules(self) -> ReadingRules:
        return reading_rules(self.settings.reading)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def new_file(self) -> Path:
        handle, path = tempfile.mkstemp(dir=self.scratch)
        os.close(handle)
        return Path(path)


@dataclass
class Dataset:
    """One sample as its file has it: every feature, and names that may repeat."""

    name: str
    format: str
    matrix: Matrix
    obs: pd.DataFrame
    var: pd.DataFrame
    # What messages call the matrix.
    element: str = "the matrix"
    # The other matrices that --layer can choose, each opened on demand.
    layers: Mapping[str, Callable[[], Matrix]] = field(default_factory=dict)
    representations: list[str] = field(default_factory=list)
    is_cytometry: bool = False
    # The stored values, where reading any one cell would take a pass over them all.
    entries: int | None = None
    # By column of `obs`, and then by group.
    colors: dict[str, dict[str, str]] = field(default_factory=dict)
    # What uns["log1p"] says, which counts only if the values are logged and do not tell.
    stated_log_base: float | None = None
    # The `Selection` of a sample that was stored with its features chosen already.
    selection: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.matrix, Deferred):
            self.entries = self.matrix.entries
        if self.matrix.shape != (len(self.obs), len(self.var)):
            cells, features = self.matrix.shape
            raise InputError(
                f"{self.name}: {self.element} has {cells:,} cells and {features:,} features, but "
                f"there are names for {len(self.obs):,} and {len(self.var):,}.",
                limits.DAMAGED,
            )

    def rows(self, start: int, stop: int, *, signed: bool = False) -> Csr:
        return clean_rows(self.name, self.matrix, start, stop, lambda: self.obs.index, signed)


def clean_rows(
    name: str, matrix: Matrix, start: int, stop: int, cells: Callable[[], pd.Index], signed: bool
) -> Csr:
    """Read and clean some cells. Their names are fetched only for a message."""

    def name_cell(row: int) -> str:
        return f"{name}: cell {cells()[start + row]!r} (number {start + row + 1:,})"

    with reading(name):
        raw = matrix.rows(start, stop)
    return clean(raw, matrix.shape[1], name_cell, signed=signed)


def named(names: Iterable[object], **columns: object) -> pd.DataFrame:
    """A frame whose index is plain text under any version of pandas."""
    return pd.DataFrame(columns, index=pd.Index([str(name) for name in names], dtype=object))


def listed(names: Iterable[object], most: int = 8) -> str:
    """Some names for a message."""
    shown = [str(name) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def said_once(messages: Iterable[str]) -> list[str]:
    """Remarks on several files that differ only in the file and in numbers, as one remark."""
    alike: dict[str, list[str]] = {}
    for message in messages:
        _, colon, rest = message.partition(": ")
        alike.setdefault(re.sub(r"\d[\d,.]*", "0", rest) if colon else message, []).append(message)
    said = []
    for group in alike.values():
        files = [message.partition(": ")[0] for message in group]
        if len(set(files)) < _MANY_SAMPLES:
            said += group
        else:
            said.append(f"{group[0]} Likewise in {len(files) - 1:,} more: {listed(files[1:], 2)}.")
    return said


def no_such(name: str, kind: str, wanted: str, flag: str, offered: Iterable[str]) -> InputError:
    """The error for a flag that names something which the input lacks."""
    choices = listed(offered, 20)
    remedy = f"Give {flag} one of: {choices}." if choices else f"It has none: leave out {flag}."
    return InputError(f"{name} has no {kind} {wanted!r}.", remedy)
