"""Simulated studies, as a sample sheet and a file of Cell Ranger's for each sample."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from isal import isal_zlib

from benchmarks.measure import THREADS, WORK
from cellsne import simulate

GENES, TYPES, DEPTH = 20_000, 96, 2100
_CHUNK = 80_000


def _write_vector(file: h5py.File, name: str, values: np.ndarray) -> None:
    """Shuffled and deflated, by a library that is much faster at it than HDF5."""
    length = min(_CHUNK, len(values))
    packing = {"chunks": (length,), "compression": 1, "shuffle": True}
    stored = file.create_dataset(name, values.shape, values.dtype, **packing)
    for number, chunk in enumerate(np.pad(values, (0, -len(values) % length)).reshape(-1, length)):
        planes = chunk.view(np.uint8).reshape(length, -1).T.tobytes()
        stored.id.write_direct_chunk((number * length,), isal_zlib.compress(planes, 1))


def _write_sample(
    path: Path, tissue: simulate._Tissue, types: np.ndarray, rng: np.random.Generator
) -> None:
    """The sample captures each gene at its own rate, which is its batch effect."""
    is_caught = rng.random(tissue.urns.shape) < rng.beta(4, 1, GENES)[tissue.urns]
    own = replace(tissue, urns=np.where(is_caught, tissue.urns, rng.permuted(tissue.urns, axis=1)))
    indptr, indices, data = simulate._draw_cells(rng, own, types, DEPTH)
    drawn = rng.choice(737_280, len(types), replace=False)
    letters = np.array([*"ACGT"], "S1")[drawn[:, None] * 2654435761 >> 2 * np.arange(16) & 3]
    genes = simulate._annotations(tissue, types[:1]).var_names.to_numpy("S")
    with h5py.File(partial := path.with_suffix(".partial"), "w") as file:
        _write_vector(file, "matrix/data", data.astype("i4"))
        _write_vector(file, "matrix/indices", indices.astype("i8"))
        _write_vector(file, "matrix/indptr", indptr.astype("i8"))
        file["matrix/shape"] = GENES, len(types)
        file["matrix/barcodes"] = np.char.add(letters.view("S16").ravel(), b"-1")
        for key, names in {"id": genes, "name": genes, "feature_type": b"Gene Expression"}.items():
            file[f"matrix/features/{key}"] = np.broadcast_to(names, genes.shape)
    partial.replace(path)


def study(samples: int, cells: int) -> Path:
    """The sheet of a study of so many `cells` a sample. Each file is written once."""
    (folder := WORK / f"samples-of-{cells}").mkdir(parents=True, exist_ok=True)
    rng, names = np.random.default_rng(0), [f"s{number:04}" for number in range(samples)]
    tissue, shares = simulate._grow_tissue(rng, GENES, 12, TYPES), rng.dirichlet([0.7] * TYPES)

    def write(number: int) -> None:
        if not (path := folder / f"{names[number]}.h5").exists():
            own = np.random.default_rng([cells, number])
            _write_sample(path, tissue, own.choice(TYPES, cells, p=shares), own)

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(write, range(samples)))
    sheet = pd.DataFrame({"sample": names, "path": [f"{name}.h5" for name in names]})
    sheet.to_csv(path := folder / f"first-{samples}.csv", index=False)
    return path
