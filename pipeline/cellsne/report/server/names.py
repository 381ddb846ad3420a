"""A served run's names. A change is taken at once, and written to the run behind it."""

import threading
from contextlib import suppress

import numpy as np
import pandas as pd

from cellsne.core.groups import Groups
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.results.labels import read_labels, write_labels
from cellsne.store.hashing import hash_file
from cellsne.store.lock import Lock
from cellsne.store.manifest import LABELS

# The page has 16 bits for a cell's group.
MOST_NAMES = 30_000


class Names:
    """The names of the kept cells. Any thread may use it."""

    def __init__(self, run: StoredRun, input_cells: pd.Index, may_store: bool) -> None:
        self._run, self._input_cells, self._may_store = run, input_cells, may_store
        self._cells = cells = input_cells.to_numpy()[run.kept.cell_mask()]
        self._code_of = {"": 0}
        self._codes = np.zeros(len(cells), np.int32)
        self._unstored = np.zeros(len(cells), bool)
        self._file_hash: str | None = None
        self._state, self._writing = threading.Lock(), threading.Lock()
        self.has_stored = False

    @property
    def has_unstored(self) -> bool:
        return bool(self._unstored.any())

    def groups(self) -> Groups:
        """The cells grouped by name, including names that others have stored since."""
        with self._writing:
            if (file_hash := self._hash()) != self._file_hash:
                try:
                    self._take(read_labels(self._run, cells=self._input_cells))
                except InputError as error:
                    warn(f"{error.cause} Its names are left out. {error.remedy}")
                self._file_hash = file_hash
        with self._state:
            codes, names = self._codes.copy(), list(self._code_of)
        used = np.flatnonzero(np.bincount(codes)[1:]) + 1
        if len(used) > MOST_NAMES:
            raise InputError(f"The run has {len(used):,} names, and the page takes {MOST_NAMES:,}.")
        renumbered = np.full(len(names), -1, np.int32)
        renumbered[used] = np.arange(len(used))
        return Groups(renumbered[codes], [names[code] for code in used])

    def give(self, name: str, cells: np.ndarray) -> None:
        """A blank name takes a name away."""
        with self._state:
            self._codes[cells] = self._code(name)
            self._unstored |= cells

    def store(self) -> None:
        """Write the cells that were named since the last time, and leave the others as they are."""
        with self._writing:
            if not (self._may_store and self.has_unstored):
                return
            with Lock(self._run.storage):
                labels = read_labels(self._run, cells=self._input_cells)
                is_current = self._hash() == self._file_hash
                with self._state:
                    changed = np.flatnonzero(self._unstored)
                    codes, names = self._codes[changed], np.array(list(self._code_of), object)
                labels.update(zip(self._cells[changed], names[codes], strict=True))
                for cell in self._cells[changed[codes == 0]]:
                    del labels[cell]
                write_labels(self._run, labels, cells=self._input_cells)
                if is_current:
                    self._file_hash = self._hash()
            with self._state:
                self._unstored[changed] = self._codes[changed] != codes
            self.has_stored = True

    def table(self) -> pd.DataFrame:
        """For `cellsne label`: the named cells, and those whose stored name was taken away."""
        with self._state:
            listed = np.flatnonzero((self._codes > 0) | self._unstored)
            names = np.array(list(self._code_of), object)[self._codes[listed]]
        return pd.DataFrame({"cell": self._cells[listed], "name": names})

    def _code(self, name: str) -> int:
        return self._code_of.setdefault(name, len(self._code_of))

    def _take(self, labels: dict[str, str]) -> None:
        with self._state:
            code_of = {name: self._code(name) for name in set(labels.values())} | {None: 0}
            codes = np.fromiter((code_of[labels.get(cell)] for cell in self._cells), np.int32)
            self._codes = np.where(self._unstored, self._codes, codes)

    def _hash(self) -> str | None:
        with suppress(FileNotFoundError):
            return hash_file(self._run.storage, LABELS)
        return None
