"""Checkpoints for the estimators that have no run folder."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from cellsne._version import __version__
from cellsne.core.blocks import CheckpointStore, InMemory
from cellsne.store.checkpoints import Checkpoints
from cellsne.store.hashing import hash_array, hash_json
from cellsne.store.storage import open_storage

Folder = str | os.PathLike[str] | None


def open_checkpoints(
    folder: Folder, name: str, arrays: Iterable[np.ndarray], *settings: Any
) -> CheckpointStore:
    """Kept under a key of all that decides the result, so no other fit resumes from them."""
    if folder is None:
        return InMemory()
    key = hash_json([__version__, [hash_array(array) for array in arrays], repr(settings)])
    return Checkpoints(open_storage(folder), f"{name}-{key}")
