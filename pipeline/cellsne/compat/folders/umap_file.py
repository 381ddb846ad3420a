"""umap.npz, in which releases 0.2 and 0.3 kept the UMAP of `cellsne report`."""

import io
import json
from contextlib import suppress
from zipfile import BadZipFile

import numpy as np

from cellsne.engine.stored import StoredRun
from cellsne.stages.published import Layout
from cellsne.store.manifest import UMAP


def all_layouts(run: StoredRun) -> list[Layout]:
    """The run's layouts, with that of the file unless it is damaged, replaced or another map's."""
    layouts = run.layouts
    if all(layout.name != "UMAP" for layout in layouts):
        with suppress(FileNotFoundError, BadZipFile, EOFError, KeyError, ValueError):
            stored = np.load(io.BytesIO(run.storage.read(UMAP)))
            facts = json.loads(stored["facts"].item())
            if (facts["format"], facts["of"]) == (1, run.manifest["stages"]["quality"]):
                layouts.append(Layout("UMAP", "X_umap", stored["positions"], facts["measures"]))
    return layouts
