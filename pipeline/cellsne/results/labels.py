"""The names that a user has given to cells. They are kept by cell name, so they outlive any map."""

import json
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cellsne.core.groups import LABEL, natural_order
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.store.hashing import hash_json
from cellsne.store.manifest import LABELS
from cellsne.store.storage import Storage

FORMAT = 1
# Unrelated 10x samples share a few in a hundred of their barcodes.
_LEAST_SHARE_FOUND = 0.1


def read_labels(storage: Storage) -> dict[str, str]:
    """The name of each named cell."""
    try:
        stored = json.loads(storage.read(LABELS))
        if stored["format"] > FORMAT:
            raise InputError(
                f"{storage}/{LABELS} is in format {stored['format']}, and this cellsne knows "
                f"formats up to {FORMAT}.",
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
        f"{storage}/{LABELS}, which holds the names of cells, is damaged or was edited.",
        "Store the names again with `cellsne label RUN FILE --replace`.",
    )


def write_labels(storage: Storage, labels: Mapping[str, str]) -> None:
    names: dict[str, list[str]] = {name: [] for name in sorted(set(labels.values()))}
    for cell, name in labels.items():
        names[name].append(cell)
    stored = {"format": FORMAT, "names": names, "checksum": hash_json(names)}
    storage.write(LABELS, [json.dumps(stored).encode(), b"\n"])


def label_column(run: StoredRun, cells: pd.Index) -> dict[str, Any]:
    """`obs["cellsne_label"]` for the kept among the input's `cells`, unless none has a name."""
    try:
        labels = read_labels(run.storage)
    except InputError as error:
        warn(f"{error.cause} Its names are left out. {error.remedy}")
        return {}
    if not labels:
        return {}
    names = pd.Series([labels.get(cell) for cell in cells], dtype=object)
    if names.count() < _LEAST_SHARE_FOUND * len(labels):
        warn(f"The names in {run.path}/{LABELS} are of another input's cells, and are left out.")
        return {}
    names = names[run.kept.cell_mask()]
    used = pd.Index(sorted(names.dropna().unique(), key=natural_order), dtype=object)
    return {LABEL: pd.Categorical(names, used)} if len(used) else {}
