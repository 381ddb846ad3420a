"""Every gene's values, in bands that the page decodes only when it needs them."""

import json
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csc_matrix, vstack

from cellsne.core.ahead import made_ahead
from cellsne.core.groups import TSNE_CLUSTER, Groups
from cellsne.core.sparse import Csr
from cellsne.kernels.arguments import typed
from cellsne.kernels.levels import quantize
from cellsne.plotting.colorings import Colorings
from cellsne.quality.sampling import choose_cells
from cellsne.report.packing import pack, packed_json
from cellsne.results.whole_rows import whole_rows

# Enough for a colour, and for ranks.
LEVELS = 64
_BAND_GENES = 512
# A value as text, on real counts. If the guess is too low, fewer cells are tried.
_ENTRY_BYTES = 2.0
_FEWEST_CELLS = 20
# Of the sampled cells, which are transformed and turned gene by gene side by side.
_PIECES = 8


@dataclass(frozen=True)
class GeneSample:
    cells: int
    genes: int
    # Its entry in the page's data, and the elements that follow the page.
    entry: dict[str, Any]
    bands: list[bytes]


def sample_genes(colorings: Colorings, cells: np.ndarray, max_bytes: int) -> GeneSample | None:
    """The values of every gene, in as many of `cells` as fit in `max_bytes`."""
    run = colorings.run
    if run.kept.gene_table is None:
        return None
    every = "markers" in run
    held = np.arange(run.kept.input_genes) if every else colorings.chosen_genes
    entry = {"held": pack(held.astype(np.int32)), "bandGenes": _BAND_GENES, "levels": LEVELS}
    max_bytes -= len(json.dumps(entry)) + 16 * len(held)
    seen = run.kept.gene_table.n_cells[held].sum() / run.kept.cells
    count = int(max_bytes / (_ENTRY_BYTES * seen + 4))
    clusters = colorings[TSNE_CLUSTER]
    assert isinstance(clusters, Groups)
    stored = np.arange(len(cells))
    if every:
        stored = stored[np.isin(cells, run["markers"].sample.cells, kind="table")]
    shown = Groups(clusters.codes[cells[stored]], clusters.names)
    while count >= _FEWEST_CELLS:
        places = stored[choose_cells([shown], len(stored), count)]
        places = places[np.argsort(cells[places])]
        band = partial(_band, _pieces(colorings, cells[places]))
        bands = list(made_ahead(band, range(-(-len(held) // _BAND_GENES)), run.settings.threads))
        data = {"cells": pack(places.astype(np.int32)), "bands": len(bands)}
        if (size := len(json.dumps(data)) + sum(map(len, bands))) <= max_bytes:
            return GeneSample(len(places), len(held), entry | data, bands)
        count = int(0.95 * len(places) * max_bytes / size)
    return None


def _pieces(colorings: Colorings, cells: np.ndarray) -> list[csc_matrix]:
    """The stored values of rising `cells`, in pieces of rows.

    A run of release 0.2 has only its chosen genes.
    """
    run, parts, first = colorings.run, [], 0
    wanted = np.zeros(run.kept.cells, bool)
    wanted[cells] = True
    if "markers" in run:
        sample, transform = run["markers"].sample, run["markers"].transform
        counts, depth_genes = Csr(sample.indptr, sample.indices, sample.data), sample.depth_genes

        def piece(rows: np.ndarray) -> csc_matrix:
            every = np.ones(len(rows), bool)
            values = whole_rows(transform, _take(counts, rows), every, depth_genes)
            return values.to_scipy(len(depth_genes)).tocsc()

        shares = np.array_split(np.flatnonzero(wanted[sample.cells]), _PIECES)
        return list(made_ahead(piece, shares, run.settings.threads))
    for rows in run["normalize"].matrix:
        block = rows.to_csr().to_scipy(len(colorings.chosen_genes))
        parts.append(block[wanted[first : first + block.shape[0]]].tocsc())
        first += block.shape[0]
    return [vstack(parts, format="csc").sorted_indices()]


def _take(stored: Csr, rows: np.ndarray) -> Csr:
    """Some rows, which are chosen before their narrow types are widened."""
    indptr = stored.indptr.astype(np.int64)
    spans = list(map(slice, indptr[rows].tolist(), indptr[rows + 1].tolist()))
    indices, data = (
        np.concatenate([array[:0], *(array[span] for span in spans)])
        for array in (stored.indices, stored.data)
    )
    return Csr(np.r_[0, np.cumsum(np.diff(indptr)[rows])], indices, data).widened()


def _columns(matrix: csc_matrix, first: int) -> csc_matrix:
    """A band's columns, without the search and the copy of SciPy's own slicing."""
    starts = matrix.indptr[first:][: _BAND_GENES + 1]
    own = slice(starts[0], starts[-1])
    arrays = matrix.data[own], matrix.indices[own], starts - starts[0]
    return csc_matrix(arrays, shape=(matrix.shape[0], len(starts) - 1))


def _band(pieces: list[csc_matrix], number: int) -> bytes:
    """An element of the page. An entry has a level in its low byte, and a gap above that.

    Its value is `low + level * unit`, and its cell the gene's previous one plus the gap.
    """
    matrix = vstack([_columns(each, number * _BAND_GENES) for each in pieces], format="csc")
    starts = matrix.indptr.astype(np.int64)
    low, unit = np.empty((2, len(starts) - 1), np.float32)
    entries = np.empty(starts[-1] - starts[0], np.int32)
    rows, values = typed(matrix.indices, np.int32), typed(matrix.data, np.float32)
    quantize(starts, rows, values, LEVELS, low, unit, entries)
    arrays = {"lengths": np.diff(starts).astype(np.int32), "low": low, "unit": unit}
    arrays["entries"] = entries
    data = ",".join(f'"{name}":{packed_json(each)}' for name, each in arrays.items())
    return f'<script id="genes-{number}" type="application/json">{{{data}}}</script>\n'.encode()
