"""One run as the server offers it. Masks and arrays that cross to the page are in its order."""

import io
import logging
import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cellsne.compat.folders.umap_file import all_layouts
from cellsne.core.groups import LABEL
from cellsne.core.locations import parse
from cellsne.engine.observer import Observer
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.plotting.colorings import Colorings
from cellsne.report.columns import asked_genes, column_values, describe_columns, marker_genes
from cellsne.report.data import drawn, section_entries, shared_data
from cellsne.report.packing import pack, script_safe_json
from cellsne.report.server import subsets
from cellsne.report.server.genes import Job, open_genes
from cellsne.report.server.names import Names
from cellsne.report.template import render
from cellsne.results.text import write_csv
from cellsne.settings import Settings
from cellsne.store.hashing import hash_array

_NO_INPUT = "This run was made from an AnnData in memory, so its cells cannot be mapped again here."


class ServedRun:
    def __init__(
        self, path: str, may_store: bool, threads: int | None, scratch: Path, observer: Observer
    ) -> None:
        """`scratch` is a local folder that lasts as long as the server."""
        run = StoredRun.open(path)
        run.require_complete()
        run.require("quality")
        # The workers, queue and budget of the command that made the run do not apply here.
        settings = Settings(**run.settings.of_results()).updated(threads=threads)
        self.run = run = replace(run, settings=settings)
        self.may_store = may_store and _is_writable(run.storage.local)
        self.genes = open_genes(run, self.may_store, scratch, observer)
        # The names change, so they are kept apart from the other columns.
        self._colorings = Colorings(replace(run, labels=None, settings=_without_names(settings)))
        self._cell_names = self._colorings.obs.index
        self.names = Names(run, self._colorings.input_obs.index, self.may_store)
        self.scratch = scratch
        self.cells = run.kept.cells
        # The page takes its first cells for a sample.
        self._order = np.random.default_rng(0).permutation(self.cells).astype(np.int32)
        self._places = np.empty_like(self._order)
        self._places[self._order] = np.arange(self.cells, dtype=np.int32)
        self.layouts = {layout.name: layout.positions for layout in all_layouts(run)}
        self._data = self._describe()
        self.column_keys = {entry["key"] for entry in self._data["columns"]}

    def _describe(self) -> dict[str, Any]:
        colorings = self._colorings
        data = shared_data(colorings, self._order)
        featured = asked_genes(colorings) | marker_genes(colorings)
        data["genes"]["featured"] = [
            {"gene": gene, "note": note} for gene, note in featured.items()
        ]
        return data | {
            "columns": [entry for entry, _ in describe_columns(colorings) if entry["key"] != LABEL],
            "layouts": [
                {"name": name, "dims": max(positions.shape[1], 2)}
                for name, positions in self.layouts.items()
            ],
            "sampling": self.genes.note if self.genes else "",
            "server": {
                "isReadOnly": not self.may_store,
                "whyNoSubsets": None if self.run.inputs else _NO_INPUT,
            },
        }

    def page(self) -> bytes:
        """The page, with the names as they are now."""
        names = self.names.groups()
        column = {
            "key": LABEL,
            "groups": [{"name": name} for name in names.names],
            "values": pack(column_values(names, self._order)),
        }
        data = self._data | {"columns": [*self._data["columns"], column]}
        if names.names and self.run.settings.color in (None, LABEL):
            data["color"] = LABEL
        return render(parse(self.run.path).name, data)

    @cached_property
    def sections(self) -> bytes:
        """These take several passes over the cells, so the map does not wait for them."""
        return script_safe_json(section_entries(self._colorings, self._order)).encode()

    def column(self, key: str) -> bytes:
        return _little_endian(column_values(self._colorings[key], self._order))

    def layout(self, name: str) -> bytes:
        return _little_endian(np.take(drawn(self.layouts[name]), self._order, axis=0))

    def gene(self, gene: int) -> bytes:
        assert self.genes is not None
        return self.genes.levels(gene, self._places)

    def cell_name(self, place: int) -> str:
        return str(self._cell_names[self._order[place]])

    def mask(self, bits: bytes) -> np.ndarray:
        """A mask of the kept cells, from a bit for each cell of the page."""
        flags = np.unpackbits(np.frombuffer(bits, np.uint8), count=self.cells, bitorder="little")
        return flags.view(bool)[self._places]

    def barcodes(self, cells: np.ndarray) -> bytes:
        return as_csv(pd.DataFrame({"cell": self._cell_names[cells]}))

    def subset_key(self, cells: np.ndarray) -> str:
        """The same cells get the same folder, so a run that was stopped is resumed."""
        return hash_array(np.flatnonzero(cells))[:8]

    def map_cells(self, cells: np.ndarray) -> tuple[str, bool, Job]:
        """The new run's folder, whether it outlasts the server, and the job that makes it."""
        if not self.run.inputs:
            raise InputError(_NO_INPUT)
        out, local = f"{self.run.path}-subset-{self.subset_key(cells)}", self.run.storage.local
        is_kept = self.may_store and _is_writable(local and local.parent)
        if not is_kept:
            out = str(self.scratch / parse(out).name)
        until = "" if is_kept else ", until the end"
        logging.getLogger("cellsne").info(f"mapping {cells.sum():,} cells into {out}{until}")
        return out, is_kept, subsets.map_cells(self.run, self.barcodes(cells), out, self.scratch)


def as_csv(table: pd.DataFrame) -> bytes:
    file: Any = io.BytesIO()
    write_csv(table, file)
    return file.getvalue()


def _without_names(settings: Settings) -> Settings:
    return settings.updated(color=None) if settings.color == LABEL else settings


def _is_writable(folder: Path | None) -> bool:
    """A remote store is taken to be."""
    return folder is None or os.access(folder, os.W_OK)


def _little_endian(array: np.ndarray) -> bytes:
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
