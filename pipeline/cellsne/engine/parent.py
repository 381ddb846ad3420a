"""Requests whose input is a run, some of whose cells are to be mapped again from their counts."""

import csv
import io
import os
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from cellsne.engine.request import Request, merged
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.preprocess.conditions import choose_cells
from cellsne.settings import lookup
from cellsne.settings.inputs import InputSettings, as_tuple
from cellsne.settings.preprocessing import PreprocessingSettings
from cellsne.stages.columns import result_obs
from cellsne.store import manifest as layout
from cellsne.store.hashing import hash_json
from cellsne.store.storage import open_storage

# These have done their work in the choice of the run's cells.
_NOT_INHERITED = ("subset", "doublets")


def request_of(data: Any, out: Any, given: Mapping[str, Any], config: Any = None) -> Request:
    """As `Request.of`, but the input may be a run folder, whose kept cells are then the input."""
    values = merged(given, config)
    path = data[0] if isinstance(data, list | tuple) and len(data) == 1 else data
    terms = as_tuple(lookup("subset").convert(values.get("subset")))
    if not _is_run(path):
        return Request.of(data, out, values)

    parent = StoredRun.open(path)
    if not parent.inputs:
        raise InputError(
            f"{parent.path} was made from an AnnData in memory, so its counts are not on disk.",
            "Call `run.annotate(adata)`, and give `adata` as the input, with the same subset.",
        )
    parent.check_input()
    obs = result_obs(parent)
    cells = (obs.index[choose_cells(terms, obs)] if terms else obs.index).tolist()
    names = [
        field.name for group in (InputSettings, PreprocessingSettings) for field in fields(group)
    ]
    inherited = {
        name: getattr(parent.settings, name) for name in names if name not in _NOT_INHERITED
    }
    request = Request.of(parent.inputs, out, inherited | values | {"subset": None})
    if os.path.realpath(request.storage.root) == os.path.realpath(parent.path):
        raise InputError(
            "--out is the run that the cells are taken from.", "Choose a new folder with --out."
        )
    # The new run keeps the barcodes, so that it outlives the old one's clusters and names.
    table, name = io.StringIO(), f"{layout.GIVEN}/subset-{hash_json(cells)}.csv"
    csv.writer(table).writerows([cell] for cell in ["cell", *cells])
    return replace(
        request,
        settings=replace(request.settings, subset=f"{request.storage.root}/{name}"),
        given_files={**request.given_files, name: table.getvalue().encode()},
    )


def _is_run(path: Any) -> bool:
    if not isinstance(path, str | os.PathLike):
        return False
    text = os.fspath(path)
    if text.startswith(("http://", "https://")):
        return False
    is_folder = "://" in text or os.path.isdir(os.path.expanduser(text))  # noqa: PTH111, PTH112
    return is_folder and layout.is_run_folder(open_storage(path))
