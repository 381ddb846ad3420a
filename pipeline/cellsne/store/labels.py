"""The names that a user has given to cells. They are kept by cell, so they outlive any map."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellsne.errors import InputError, warn
from cellsne.store.hashing import hash_json
from cellsne.store.manifest import GIVEN, LABELS
from cellsne.store.storage import Storage

FORMAT = 1
# Unrelated 10x samples share a few in a hundred of their barcodes.
_LEAST_SHARE_FOUND = 0.1


@dataclass(frozen=True)
class LabelFile:
    """A run folder's labels.json, or a copy of it that a stage has read."""

    storage: Storage
    name: str = LABELS

    def read(self) -> dict[str, str]:
        """The name of each named cell."""
        try:
            stored = json.loads(self.storage.read(self.name))
            if stored["format"] > FORMAT:
                raise InputError(
                    f"{self.storage}/{self.name} is in format {stored['format']}, and this "
                    f"cellsne knows formats up to {FORMAT}.",
                    "Upgrade cellsne.",
                )
            if stored["checksum"] == hash_json(stored["names"]):
                return {cell: name for name, cells in stored["names"].items() for cell in cells}
        except FileNotFoundError:
            return {}
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            pass
        raise InputError(
            f"{self.storage}/{self.name}, with the names of cells, is damaged or was edited.",
            "Store the names again with `cellsne label RUN FILE --replace`.",
        )

    def write(self, labels: Mapping[str, str]) -> None:
        names: dict[str, list[str]] = {name: [] for name in sorted(set(labels.values()))}
        for cell, name in labels.items():
            names[name].append(cell)
        stored = {"format": FORMAT, "names": names, "checksum": hash_json(names)}
        self.storage.write(self.name, [json.dumps(stored).encode(), b"\n"])

    def frozen(self) -> "LabelFile | None":
        """A copy that is named by its content, and so never changes. None without any names."""
        try:
            content = self.storage.read(self.name)
        except FileNotFoundError:
            return None
        # Damage is reported under the name that the user knows.
        self.read()
        name = f"{GIVEN}/labels-{hash_json(content.decode())}.json"
        self.storage.write(name, [content])
        return LabelFile(self.storage, name)

    def of_cells(self, cells: pd.Index) -> np.ndarray | None:
        """A name or None for each of the input's cells. None if no cell has one."""
        if not (labels := self.read()):
            return None
        names = np.array([labels.get(cell) for cell in cells], object)
        if np.count_nonzero(names) < _LEAST_SHARE_FOUND * len(labels):
            warn(f"The names in {self.storage} are of another input's cells, and are left out.")
            return None
        return names
