"""Requests whose input is a run, some of whose cells are to be mapped again from their counts."""

import csv
import io
import os
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.groups import FINE_CLUSTER, LABEL, TSNE_CLUSTER
from cellsne.core.locations import redact
from cellsne.engine.request import Request, merged
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.preprocess.conditions import choose_cells, is_file
from cellsne.preprocess.named_sets import as_terms, read_sets
from cellsne.settings import lookup
from cellsne.settings.celltypes import CYCLE
from cellsne.settings.inputs import InputSettings, as_tuple
from cellsne.settings.preprocessing import PreprocessingSettings
from cellsne.stages.columns import result_obs
from cellsne.stages.inherited import as_file
from cellsne.store import manifest as layout
from cellsne.store.hashing import hash_array, hash_json
from cellsne.store.storage import open_storage

# These have done their work in the choice of the run's cells.
_NOT_INHERITED = ("subset", "doublets")
# A run's columns, and what a subset calls them. Of two with one new name, the later wins.
_PASSED_ON = (
    (TSNE_CLUSTER, "parent_cluster"),
    (FINE_CLUSTER, "parent_cluster_fine"),
    ("parent_label", "parent_label"),
    (LABEL, "parent_label"),
    ("doublet_score", "doublet_score"),
    ("predicted_doublet", "predicted_doublet"),
)


def request_of(data: Any, out: Any, given: Mapping[str, Any], config: Any = None) -> Request:
    """A request whose input may be a run folder, whose kept cells are then the input."""
    values = merged(given, config)
    path = data[0] if isinstance(data, list | tuple) and len(data) == 1 else data
    if values.get("score"):
        values["score"] = _score_terms(values["score"])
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
    obs = obs[choose_cells(terms, obs)] if terms else obs
    cells = obs.index.tolist()
    names = [
        field.name for group in (InputSettings, PreprocessingSettings) for field in fields(group)
    ]
    inherited = {
        name: getattr(parent.settings, name)
        for name in [*names, "score"]
        if name not in _NOT_INHERITED
    }
    request = Request.of(parent.inputs, out, inherited | values | {"subset": None})
    if os.path.realpath(request.storage.root) == os.path.realpath(parent.path):
        raise InputError(
            "--out is the run that the cells are taken from.", "Choose a new folder with --out."
        )
    # The new run keeps the barcodes, so that it outlives the old one's clusters and names.
    table, name = io.StringIO(), f"{layout.GIVEN}/subset-{hash_json(cells)}.csv"
    csv.writer(table).writerows([cell] for cell in ["cell", *cells])
    columns = as_file(_passed_on(obs))
    passed = f"{layout.GIVEN}/inherited-{hash_array(np.frombuffer(columns, np.uint8))}.npys"
    root = request.storage.root
    return replace(
        request,
        settings=replace(
            request.settings,
            subset=f"{root}/{name}",
            inherited=f"{root}/{passed}",
            parent=redact(parent.path),
        ),
        given_files={**request.given_files, name: table.getvalue().encode(), passed: columns},
    )


def _passed_on(obs: pd.DataFrame) -> pd.DataFrame:
    """The columns that a subset inherits. A run without names passes on its inherited ones."""
    columns = {new: obs[old] for old, new in _PASSED_ON if old in obs}
    for name, values in columns.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            columns[name] = values.cat.remove_unused_categories()
        elif values.dtype.kind == "b":
            # The input's other cells have no value.
            columns[name] = values.astype("boolean")
    return pd.DataFrame(columns, obs.index)


def _score_terms(given: Any) -> tuple[str, ...]:
    """The run keeps the genes themselves, so that it needs no file of them later."""
    if isinstance(given, Mapping):
        given = as_terms(given)
    terms: list[str] = []
    for term in lookup("score").convert(given):
        name, _, genes = term.rpartition("=")
        if term.lower().replace("-", "_") == CYCLE:
            terms.append(CYCLE)
        elif is_file(os.path.expanduser(term)):  # noqa: PTH111
            terms += as_terms(read_sets(term))
        elif name.strip() and genes.strip(", "):
            terms.append(term)
        else:
            raise InputError(
                f"--score: {term!r} is neither a file nor a named list of genes.",
                f"Give NAME=GENE,GENE without spaces, a GMT file, or {CYCLE}.",
            )
    return tuple(terms)


def _is_run(path: Any) -> bool:
    if not isinstance(path, str | os.PathLike):
        return False
    text = os.fspath(path)
    if text.startswith(("http://", "https://")):
        return False
    is_folder = "://" in text or os.path.isdir(os.path.expanduser(text))  # noqa: PTH111, PTH112
    return is_folder and layout.is_run_folder(open_storage(path))
